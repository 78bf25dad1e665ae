"""Readers, observation operators and quality control."""
