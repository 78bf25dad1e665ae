/* An MPI model that reads its length of run from standard input. Each rank holds a share of the cells, and
 * every active cell moves half way to the mean over all ranks in each unit of time. */
#define _GNU_SOURCE
#include <math.h>
#include <mpi.h>
#include <netcdf.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>

#define CELLS 5
#define MASKED -99.0

static void check(int status) {
    if (status) {
        fprintf(stderr, "%s\n", nc_strerror(status));
        MPI_Abort(MPI_COMM_WORLD, 1);
    }
}

/* Write the state. With a time, the file is a history of one record. */
static void write_state(const char *path, const double *u, const double *time) {
    int file, dimensions[2], x_id, u_id, time_id = 0;
    double x[CELLS], fill = MASKED;
    for (int i = 0; i < CELLS; i++) x[i] = i;
    check(nc_create(path, NC_CLOBBER, &file));
    check(nc_def_dim(file, "x", CELLS, &dimensions[1]));
    check(nc_def_var(file, "x", NC_DOUBLE, 1, &dimensions[1], &x_id));
    if (time) {
        check(nc_def_dim(file, "time", 1, &dimensions[0]));
        check(nc_def_var(file, "time", NC_DOUBLE, 1, dimensions, &time_id));
    }
    check(nc_def_var(file, "u", NC_DOUBLE, time ? 2 : 1, time ? dimensions : &dimensions[1], &u_id));
    check(nc_put_att_double(file, u_id, "_FillValue", NC_DOUBLE, 1, &fill));
    check(nc_enddef(file));
    check(nc_put_var_double(file, x_id, x));
    check(nc_put_var_double(file, u_id, u));
    if (time) check(nc_put_var_double(file, time_id, time));
    check(nc_close(file));
}

static void advance(const double *u, double time, double *result) {
    int rank;
    double own[2] = {0, 0}, all[2], share[CELLS] = {0};
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    /* The shares are for two ranks, so one rank alone leaves every other cell at zero. */
    for (int i = rank; i < CELLS; i += 2)
        if (u[i] != MASKED) own[0] += u[i], own[1] += 1;
    MPI_Allreduce(own, all, 2, MPI_DOUBLE, MPI_SUM, MPI_COMM_WORLD);
    double mean = all[0] / all[1];
    for (int i = rank; i < CELLS; i += 2)
        share[i] = u[i] == MASKED ? MASKED : mean + pow(0.5, time) * (u[i] - mean);
    MPI_Reduce(share, result, CELLS, MPI_DOUBLE, MPI_SUM, 0, MPI_COMM_WORLD);
}

int main(int argc, char **argv) {
    int rank, file, u_id, cycle = 0;
    double u[CELLS], inside[CELLS], last[CELLS], start = 0, length = 0;
    MPI_Init(&argc, &argv);
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    if (rank == 0 && scanf(" &run cycle=%d start=%lf length=%lf", &cycle, &start, &length) != 3)
        check(NC_EINVAL);
    MPI_Bcast(&length, 1, MPI_DOUBLE, 0, MPI_COMM_WORLD);
    check(nc_open("INPUT/restart.nc", NC_NOWRITE, &file));
    check(nc_inq_varid(file, "u", &u_id));
    check(nc_get_var_double(file, u_id, u));
    check(nc_close(file));
    advance(u, 0.75 * length, inside);
    advance(u, length, last);
    if (rank == 0) {
        char name[64];
        double time = start + 0.75 * length;
        snprintf(name, sizeof name, "RESTART/restart_%04d.nc", cycle);
        write_state(name, last, NULL);
        write_state("history.nc", inside, &time);
    }
    const char *threads = getenv("OMP_NUM_THREADS");
    cpu_set_t cores;
    sched_getaffinity(0, sizeof cores, &cores);
    printf("rank %d has %s threads on %d cores\n", rank, threads ? threads : "unknown", CPU_COUNT(&cores));
    MPI_Finalize();
    return 0;
}
