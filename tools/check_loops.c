/* Check the C core against plain scalar code, for processors that have no Python at hand.
 * tools/cross-compile.sh builds and runs it. */
#include <math.h>
#include <stdio.h>

#include "rpkrr.h"

enum { N = 96, S = 40 };
static int failures;

static void near(const char *what, double got, double want, double tolerance) {
    if (fabs(got - want) <= tolerance) return;
    if (failures++ < 10) printf("%s: %.17g, expected %.17g\n", what, got, want);
}

static double kernel_value(int kind, double r) {
    double values[] = {exp2(-r * r), exp(-r), exp(-r) * (1 + r), exp(-r) * (1 + r + r * r / 3),
                       0.5 * (r - 0.5) * (r - 0.5) - 1.0 / 24};
    return values[kind];
}

static void check_tiles(const rp_loops *loops, const double *x, const double *sketch) {
    static double tile[N * N];
    const double poly[] = {0.5, -1.0 / 24}, scale[N] = {2.0, [N / 2] = -1.0};
    for (int kind = RP_GAUSSIAN; kind <= RP_BERNOULLI; kind++) {
        double plain[N * S] = {0}, turned[N * S] = {0}, folded[N / 2];
        loops->tile(&(rp_kernel){kind, 1, poly, 2}, x, N, x, N, N, tile, N);
        loops->multiply(N - 1, N, S, tile, RP_TILE, 1, sketch, S, plain, S);
        loops->multiply(N - 1, N, S, tile, 1, RP_TILE, sketch, S, turned, S);
        loops->fold(tile, 1, 2, N / 2, scale, folded);
        near("fold", folded[0], 2 * tile[0] - tile[N / 2], 1e-14);
        for (int i = 0; i < N - 1; i++)
            for (int c = 0; c < S; c++) {
                double sum = 0;
                for (int j = 0; j < N; j++)
                    sum += kernel_value(kind, fabs(x[i] - x[j])) * sketch[j * S + c];
                near("product", plain[i * S + c], sum, 1e-12);
                near("transposed product", turned[i * S + c], sum, 1e-12);
            }
    }
}

static void check_splines(const rp_loops *loops, const double *x, const double *y) {
    const double edges[] = {-INFINITY, 0.5, INFINITY}, frames[] = {0, 2, 1, 2};
    const int32_t lookup[] = {0, 1, 1};
    int32_t cell[N];
    double t[N], values[N], swept[N], sums[2 * 20] = {0}, want[2 * 20] = {0}, poly[5] = {0};
    loops->locate(&(rp_cells){0, 1, 0, edges, frames, lookup, 1, 2, 0}, x, N, cell, t);
    loops->moments(cell, t, N, NULL, y, 1, 4, sums);
    loops->evaluate(cell, t, N, y, 4, 1, values);
    loops->sweep(x, y, N, x, N, 4, 1.0, 1, poly, swept);
    for (int i = 0; i < N; i++) {
        int c = x[i] >= 0.5;
        double value = 0, running = 0;
        near("locate", t[i], 2 * (x[i] - c), 1e-15);
        for (int p = 0; p < 12; p++) want[20 * c + p] += pow(t[i], p);
        for (int p = 0; p < 8; p++) want[20 * c + 12 + p] += y[i] * pow(t[i], p);
        for (int p = 0; p < 5; p++) value += y[5 * c + p] * pow(t[i], p);
        for (int j = 0; j < i; j++) running += pow(x[i] - x[j], 3) * y[j];
        near("evaluate", values[i], value, 1e-13);
        near("sweep", swept[i], running, 1e-12);
    }
    for (int k = 0; k < 40; k++) near("moments", sums[k], want[k], 1e-12);
}

/* Two levels, a number and two splines, against the dense matrix L. y serves as any values. */
static void check_local(const rp_loops *loops, const double *x, const double *y) {
    enum { P = 17, K = 9, SLOTS = 5, MOST = RP_PAD };
    static _Alignas(64) double work[RP_LOCAL_WORK];
    const rp_range ranges[] = {{0, 2}, {3, 5}, {6, 6}, {7, 8}, {12, 13}};
    int32_t first[SLOTS * N];
    int64_t group[N];
    double dense[N][P] = {{0}}, cross[P * K] = {0}, sums[2 * P] = {0}, identity[P * P] = {0};
    double product[N * K], norms[N], forms[N];
    for (int i = 0; i < N; i++) {
        group[i] = i % 2;
        for (int j = 0; j < SLOTS; j++) {
            const int at = ranges[j].low + i % (7 + j) % (ranges[j].high - ranges[j].low + 1);
            first[j * N + i] = at;
            if (j < 3) dense[i][at] = j < 2 ? 1 : x[i];
            else for (int r = 0; r < 4; r++) dense[i][at + r] = y[4 * ((j - 3) * N + i) + r];
        }
    }
    const rp_local block = {2, 1, 2, N, first, x, y, ranges};
    for (ptrdiff_t lanes = 1; lanes <= loops->lanes; lanes += loops->lanes - 1) {
        double u[P * P * MOST] = {0};
        loops->local_gram(&block, y, lanes, u, P, work);
        for (int e = 0; e < P * P * lanes; e++) {
            const int j = e / lanes / P, k = e / lanes % P, lane = e % lanes;
            double sum = 0;
            for (int i = 0; i < N; i++) sum += y[i * lanes + lane] * dense[i][j] * dense[i][k];
            near("local gram", u[e] + u[(k * P + j) * lanes + lane], sum, 1e-12);
        }
    }
    for (int j = 0; j < P; j++) identity[j * P + j] = 1;
    loops->local_cross(&block, x, y, K, K, cross, work);
    loops->local_times(&block, y, 2 * MOST, x, x, K, product);
    loops->local_norms(&block, y, x, MOST, norms);
    loops->local_forms(&block, identity, P, forms);
    loops->local_scatter(&block, group, x, 1, 1, P, sums, work);
    for (int j = 0; j < P; j++)
        for (int k = 0; k < K; k++) {
            double other = 0, odd = 0;
            for (int i = 0; i < N; i++) {
                other += x[i] * dense[i][j] * y[i * K + k];
                odd += x[i] * dense[i][j] * (i % 2);
            }
            near("local cross", cross[j * K + k], other, 1e-12);
            near("local scatter", sums[P + j], odd, 1e-12);
        }
    for (int i = 0; i < N; i++) {
        for (int k = 0; k < K; k++) {
            double value = x[k], probed = x[k];
            for (int j = 0; j < P; j++) value += dense[i][j] * y[j * 2 * MOST + k];
            for (int j = 0; j < P; j++) probed += dense[i][j] * y[j * MOST + k];
            near("local times", product[i * K + k], x[i] * value, 1e-12);
            if (k < MOST) norms[i] -= probed * probed;
        }
        for (int j = 0; j < P; j++) forms[i] -= dense[i][j] * dense[i][j];
        near("local norms", norms[i], 0, 1e-10);
        near("local forms", forms[i], 0, 1e-12);
    }
    loops->warp(y, 1, N - 1, 0.5, 2.0, norms);
    for (int i = 0; i < N - 1; i++) near("warp", norms[i], asinh((y[i] - 0.5) / 2), 1e-14);
}

static void check_families(const rp_loops *loops, const double *eta) {
    double y[N], weight[N], residual[N];
    for (int i = 0; i < N; i++) y[i] = i % 2;
    for (int family = RP_BINOMIAL; family <= RP_POISSON; family++) {
        double deviance, certain, none = 0;
        const rp_working rows = {N - 1, 1, 1, eta, NULL, y, NULL, NULL, &none, &none,
                                 weight, residual};
        loops->working(family, &rows, &deviance, &certain);
        for (int i = 0; i < N - 1; i++) {
            const double odds = exp(eta[i]), mu = family == RP_POISSON ? odds : odds / (1 + odds);
            near("weight", weight[i], family == RP_POISSON ? mu : mu * (1 - mu), 1e-12);
            near("residual", weight[i] * residual[i], y[i] - mu, 1e-12);
            deviance -= 2 * ((family == RP_POISSON ? mu - y[i] : log1p(odds)) - y[i] * eta[i]);
        }
        near("deviance", deviance, 0, 1e-10);
    }
}

int main(void) {
    const rp_loops *loops;
    for (int rank = 0; (loops = rp_loops_for(rank)); rank++) {
        static double x[N], sketch[N * S];
        int64_t index[N], group[] = {1, 1};
        double low = INFINITY, high = -INFINITY, sums[2] = {0}, square = 0;
        for (int i = 0; i < N; i++) x[i] = pow(i / (N - 1.0), 2), index[i] = i;
        loops->draw((uint64_t[]){1, 2}, index, N, S, 0, 1.0, sketch, S);
        for (int k = 0; k < N * S; k++) square += sketch[k] * sketch[k] / (N * S);
        near("variance of draws", square, 1, 0.08);
        check_tiles(loops, x, sketch);
        check_splines(loops, x, sketch);
        check_local(loops, x, sketch);
        check_families(loops, sketch);
        near("finite", loops->extremes(x, N, 1, &low, &high), 0, 0);
        near("range", high - low, 1, 0);
        x[9] = NAN;
        near("not finite", loops->extremes(x, N, 1, &low, &high), 1, 0);
        double totals[3], squares[3];
        loops->scores(NULL, 1, (double[]){0, 1, 3}, 1, 3, 1, squares, totals);
        near("scores", totals[0] + totals[1] + totals[2] + squares[2], 3 + 10 + 10 + 9, 0);
        loops->scatter(group, 2, sketch, 1, sketch, 1, sums);
        near("scatter", sums[1], sketch[0] * sketch[0] + sketch[1] * sketch[1], 1e-14);
        printf("%s: first draws %.12f %.12f\n", loops->name, sketch[0], sketch[1]);
    }
    double work[16];
    near("tail", rp_log_tail(2000, (double[]){6, 3, 1}, (double[]){2, 2, 2}, 3, 0, work),
         -165.791197929, 1e-6);
    puts(failures ? "FAILED" : "passed");
    return failures != 0;
}
