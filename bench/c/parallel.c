/* Two workers against one, on Lange's tiled Mandelbrot set and on Frese's matrix product in eight
 * parts. The matrices are larger than Frese's 135 x 135, which takes C about a millisecond.
 * The program fails unless every run gives the output of a plain loop. */
#define _GNU_SOURCE
#include "bench.h"
#include "qt_threads.h"

#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>

enum { SIDE = 512, TILE = 32, TILES = SIDE / TILE * (SIDE / TILE), DEPTH = 256 };
enum { ORDER = 320, PARTS = 8 };

static double output[SIDE][SIDE], expected[SIDE][SIDE];
static double left[ORDER][ORDER], right[ORDER][ORDER];

static int escape_time(double real, double imaginary)
{
    int steps = 0;
    for (double x = 0, y = 0; steps < DEPTH && x * x + y * y <= 4; steps++) {
        double next = x * x - y * y + real;
        y = 2 * x * y + imaginary;
        x = next;
    }
    return steps;
}

static void *draw_tile(void *index)
{
    int top = (int)(intptr_t)index / (SIDE / TILE) * TILE;
    int edge = (int)(intptr_t)index % (SIDE / TILE) * TILE;
    for (int row = top; row < top + TILE; row++)
        for (int column = edge; column < edge + TILE; column++)
            output[row][column] = escape_time(column * 3.0 / SIDE - 2, row * 3.0 / SIDE - 1.5);
    return NULL;
}

static void *multiply_part(void *index)
{
    int top = (int)(intptr_t)index * (ORDER / PARTS);
    for (int row = top; row < top + ORDER / PARTS; row++)
        for (int k = 0; k < ORDER; k++)
            for (int column = 0; column < ORDER; column++)
                output[row][column] += left[row][k] * right[k][column];
    return NULL;
}

typedef struct {
    const char *row;
    qt_thread_function_t *piece;
    intptr_t pieces;
} job_t;

static void *coordinate(void *argument)
{
    const job_t *job = argument;
    qt_thread_t threads[TILES];
    for (intptr_t i = 0; i < job->pieces; i++)
        qt_thread_spawn(&threads[i], job->piece, (void *)i, NULL);
    for (intptr_t i = 0; i < job->pieces; i++)
        qt_thread_join(threads[i], NULL, QT_FOREVER);
    return NULL;
}

/* Two plain OS threads show what the machine has to give. */

static _Atomic intptr_t next_piece;

static void *take_pieces(void *argument)
{
    const job_t *job = argument;
    for (intptr_t i; (i = next_piece++) < job->pieces;)
        job->piece((void *)i);
    return NULL;
}

static void measure_pthreads(job_t *job)
{
    pthread_t other;
    double start = now_ns();
    next_piece = 0;
    if (pthread_create(&other, NULL, take_pieces, job) != 0)
        exit(1);
    take_pieces(job);
    pthread_join(other, NULL);
    printf("%s\t%s\t%f\n", job->row, "two pthreads", now_ns() - start);
}

static void measure(job_t job, unsigned rounds)
{
    memset(output, 0, sizeof output);
    for (intptr_t i = 0; i < job.pieces; i++)
        job.piece((void *)i);
    memcpy(expected, output, sizeof output);
    for (unsigned round = 0; round < rounds; round++) {
        unsigned workers = 2 - round % 2;
        qt_thread_t coordinator;
        qt_threads_set_concurrency(workers);
        memset(output, 0, sizeof output);
        while (qt_threads_stats().idle < qt_threads_stats().workers)
            qt_thread_sleep_until(qt_time_after(100000));
        double start = now_ns();
        qt_thread_spawn(&coordinator, coordinate, &job, NULL);
        qt_thread_join(coordinator, NULL, QT_FOREVER);
        printf("%s\t%s\t%f\n", job.row, workers == 2 ? "qt" : "one worker", now_ns() - start);
        if (memcmp(output, expected, sizeof output) != 0)
            exit(1);
        if (workers == 1)
            measure_pthreads(&job);
    }
}

int main(void)
{
    for (int i = 0; i < ORDER; i++) {
        for (int j = 0; j < ORDER; j++) {
            left[i][j] = (i * 7 + j) % 13 / 3.0;
            right[i][j] = (i + j * 5) % 11 / 7.0;
        }
    }
    measure((job_t){"Mandelbrot in 256 tiles, two workers", draw_tile, TILES}, 100);
    measure((job_t){"Matrix product in 8 parts, two workers", multiply_part, PARTS}, 800);
    return 0;
}
