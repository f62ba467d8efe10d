/* Lorenz's 1996 model on a ring that is divided among MPI ranks. It knows nothing of xda.
 *
 *     du[i]/dt = (u[i+1] - u[i-2]) * u[i-1] - u[i] + 8
 *
 * Build:  mpicc -O2 -o lorenz96 lorenz96.c $(nc-config --cflags --libs) -lm
 * Run:    mpirun -n 2 ./lorenz96 RESTART DURATION
 *
 * It advances u(x) and time in the restart. Any number of ranks gives the same bits.
 */
#include <math.h>
#include <mpi.h>
#include <netcdf.h>
#include <stdio.h>
#include <stdlib.h>

#define FORCING 8.0
#define DT 0.01
#define WORLD MPI_COMM_WORLD

static int rank, ranks;

static void fail(const char *message) {
    fprintf(stderr, "%s\n", message);
    MPI_Abort(WORLD, 1);
}

static void check(int status) {
    if (status != NC_NOERR) fail(nc_strerror(status));
}

/* to = from + dt * tendency(u). Each has n values, with two more before and one after. */
static void advance(double *to, const double *from, double *u, int n, double dt) {
    int west = (rank + ranks - 1) % ranks, east = (rank + 1) % ranks;
    MPI_Sendrecv(u + n - 2, 2, MPI_DOUBLE, east, 0, u - 2, 2, MPI_DOUBLE, west, 0, WORLD,
                 MPI_STATUS_IGNORE);
    MPI_Sendrecv(u, 1, MPI_DOUBLE, west, 1, u + n, 1, MPI_DOUBLE, east, 1, WORLD,
                 MPI_STATUS_IGNORE);
    for (int i = 0; i < n; i++)
        to[i] = from[i] + dt * ((u[i + 1] - u[i - 2]) * u[i - 1] - u[i] + FORCING);
}

int main(int argc, char **argv) {
    MPI_Init(&argc, &argv);
    MPI_Comm_rank(WORLD, &rank);
    MPI_Comm_size(WORLD, &ranks);
    if (argc != 3) fail("usage: lorenz96 RESTART DURATION");
    double duration = atof(argv[2]), time, *whole = NULL;
    long steps = lround(duration / DT);
    if (steps < 1 || fabs(steps * DT - duration) > 1e-9) fail("DURATION must be a multiple of 0.01");

    int file, dim, u_id, time_id, n;
    if (rank == 0) {
        size_t size;
        check(nc_open(argv[1], NC_WRITE, &file));
        check(nc_inq_dimid(file, "x", &dim));
        check(nc_inq_dimlen(file, dim, &size));
        check(nc_inq_varid(file, "u", &u_id));
        check(nc_inq_varid(file, "time", &time_id));
        n = size / ranks;
        if (size % ranks || n < 2) fail("the ranks must share x equally, with two points or more each");
        whole = malloc(size * sizeof *whole);
        check(nc_get_var_double(file, u_id, whole));
        check(nc_get_var_double(file, time_id, &time));
    }
    MPI_Bcast(&n, 1, MPI_INT, 0, WORLD);
    double *u = (double *)calloc(n + 3, sizeof *u) + 2;
    double *half = (double *)calloc(n + 3, sizeof *half) + 2;
    MPI_Scatter(whole, n, MPI_DOUBLE, u, n, MPI_DOUBLE, 0, WORLD);

    for (long step = 0; step < steps; step++) { /* the midpoint rule */
        advance(half, u, u, n, DT / 2);
        advance(u, u, half, n, DT);
    }

    MPI_Gather(u, n, MPI_DOUBLE, whole, n, MPI_DOUBLE, 0, WORLD);
    if (rank == 0) {
        time += duration;
        check(nc_put_var_double(file, u_id, whole));
        check(nc_put_var_double(file, time_id, &time));
        check(nc_close(file));
        printf("%ld steps on %d ranks\n", steps, ranks);
    }
    MPI_Finalize();
    return 0;
}
