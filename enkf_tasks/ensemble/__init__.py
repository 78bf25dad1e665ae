"""Member files behind one interface, with a module for each format and each fast path."""
