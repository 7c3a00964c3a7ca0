/* Tiles of a kernel matrix, and products with them that need no packing. */
#include "elementary.h"

INLINE vec profile(int kind, const rp_kernel *kernel, vec square) {
    if (kind == RP_GAUSSIAN) return exp2_minus(square);
    vec r = root(square);
    if (kind == RP_BERNOULLI) return horner((r - 0.5) * (r - 0.5), kernel->poly, kernel->terms);
    r = lesser(r, splat(CUTOFF));
    vec decay = exp2_minus(r * LOG2E);
    if (kind == RP_MATERN12) return decay;
    if (kind == RP_MATERN32) return decay * (1.0 + r);
    return decay * (1.0 + r * (1.0 + r * (1.0 / 3.0)));
}

/* Differences, not the expanded square, which cancels on close or offset points. */
INLINE void squares(ptrdiff_t dim, const double *restrict point, const double *restrict bt,
                    ptrdiff_t ldb, ptrdiff_t nb, double *restrict out) {
    for (ptrdiff_t j = 0; j < nb; j += LANES) {
        vec sum = {0};
        for (ptrdiff_t k = 0; k < dim; k++) {
            vec gap = point[k] - load(bt + k * ldb + j);
            sum += gap * gap;
        }
        store(out + j, sum);
    }
}

INLINE void profiles(int kind, const rp_kernel *kernel, double *row, ptrdiff_t nb) {
    ptrdiff_t j = 0;
    /* Independent chains, taken a step at a time, hide the latency of the polynomial. */
    for (; kind == RP_GAUSSIAN && j + CHAINS * LANES <= nb; j += CHAINS * LANES)
        exp2_minus_in_place(row + j);
    for (; j + 4 * LANES <= nb; j += 4 * LANES) {
        vec v[4];
        UNROLL for (int k = 0; k < 4; k++) v[k] = load(row + j + k * LANES);
        UNROLL for (int k = 0; k < 4; k++) v[k] = profile(kind, kernel, v[k]);
        UNROLL for (int k = 0; k < 4; k++) store(row + j + k * LANES, v[k]);
    }
    for (; j < nb; j += LANES) store(row + j, profile(kind, kernel, load(row + j)));
}

static void tile(const rp_kernel *kernel, const double *a, ptrdiff_t na, const double *bt,
                 ptrdiff_t ldb, ptrdiff_t nb, double *out, ptrdiff_t ldo) {
    for (ptrdiff_t i = 0; i < na; i++, a += kernel->dim, out += ldo) {
        switch (kernel->dim) {
        case 1: squares(1, a, bt, ldb, nb, out); break;
        case 2: squares(2, a, bt, ldb, nb, out); break;
        case 3: squares(3, a, bt, ldb, nb, out); break;
        case 4: squares(4, a, bt, ldb, nb, out); break;
        default: squares(kernel->dim, a, bt, ldb, nb, out);
        }
        switch (kernel->kind) {
        case RP_GAUSSIAN: profiles(RP_GAUSSIAN, kernel, out, nb); break;
        case RP_MATERN12: profiles(RP_MATERN12, kernel, out, nb); break;
        case RP_MATERN32: profiles(RP_MATERN32, kernel, out, nb); break;
        case RP_MATERN52: profiles(RP_MATERN52, kernel, out, nb); break;
        default: profiles(RP_BERNOULLI, kernel, out, nb);
        }
    }
}

typedef struct {
    ptrdiff_t depth, a_row, a_step, ldb, ldc;
} layout;

/* A block of c, height rows by width vectors, held in registers. */
INLINE void block(int height, int width, layout at, const double *a, const double *b, double *c) {
    vec sum[8][3];
    UNROLL for (int i = 0; i < height; i++)
        UNROLL for (int j = 0; j < width; j++) {
            sum[i][j] = (vec){0};
            __builtin_prefetch(c + i * at.ldc + j * LANES, 1);
        }
    for (ptrdiff_t k = 0; k < at.depth; k++) {
        vec right[3];
        UNROLL for (int j = 0; j < width; j++) right[j] = load(b + k * at.ldb + j * LANES);
        UNROLL for (int i = 0; i < height; i++) {
            vec left = splat(a[i * at.a_row + k * at.a_step]);
            UNROLL for (int j = 0; j < width; j++) sum[i][j] += left * right[j];
        }
    }
    UNROLL for (int i = 0; i < height; i++)
        UNROLL for (int j = 0; j < width; j++) {
            double *target = c + i * at.ldc + j * LANES;
            store(target, load(target) + sum[i][j]);
        }
}

INLINE void panel(int height, int width, layout at, ptrdiff_t rows, const double *a,
                  const double *b, double *c) {
    ptrdiff_t i = 0;
    for (; i + height <= rows; i += height)
        block(height, width, at, a + i * at.a_row, b, c + i * at.ldc);
    for (; i + 2 <= rows; i += 2) block(2, width, at, a + i * at.a_row, b, c + i * at.ldc);
    if (i < rows) block(1, width, at, a + i * at.a_row, b, c + i * at.ldc);
}

INLINE void panels(layout at, ptrdiff_t rows, ptrdiff_t cols, const double *a, const double *b,
                   double *c) {
    for (ptrdiff_t j = 0; j < cols;) {
        ptrdiff_t left = (cols - j) / LANES;
        ptrdiff_t width = left == 4 ? 2 : left > 3 ? 3 : left;
        /* AVX-512 has twice the registers. */
        if (width == 3) panel(LANES == 8 ? 8 : 4, 3, at, rows, a, b + j, c + j);
        else if (width == 2) panel(LANES == 8 ? 8 : 6, 2, at, rows, a, b + j, c + j);
        else panel(8, 1, at, rows, a, b + j, c + j);
        j += width * LANES;
    }
}

static void multiply(ptrdiff_t rows, ptrdiff_t depth, ptrdiff_t cols, const double *a,
                     ptrdiff_t a_row, ptrdiff_t a_step, const double *b, ptrdiff_t ldb, double *c,
                     ptrdiff_t ldc) {
    /* A constant stride between rows frees the registers that would hold their addresses. */
    if (a_row == 1) panels((layout){depth, 1, a_step, ldb, ldc}, rows, cols, a, b, c);
    else if (a_row == RP_TILE)
        panels((layout){depth, RP_TILE, a_step, ldb, ldc}, rows, cols, a, b, c);
    else panels((layout){depth, a_row, a_step, ldb, ldc}, rows, cols, a, b, c);
}

static void fold(const double *values, ptrdiff_t rows, ptrdiff_t layers, ptrdiff_t width,
                 const double *scale, double *out) {
    for (ptrdiff_t i = 0; i < rows; i++, values += layers * width, out += width)
        for (ptrdiff_t j = 0; j < width; j += LANES) {
            vec sum = {0};
            for (ptrdiff_t l = 0; l < layers; l++)
                sum += load(scale + l * width + j) * load(values + l * width + j);
            store(out + j, sum);
        }
}
