/* The C core. Matrices are row-major doubles and the caller owns every buffer.
 *
 * The vector loops are written once and compiled per instruction set. Each build
 * fills one rp_loops table, and rp_loops_for hands out those the processor can run.
 */
#ifndef RPKRR_H
#define RPKRR_H

#include <stddef.h>
#include <stdint.h>

/* Rows that the tile loops touch are padded to a multiple of the widest vector. */
#define RP_PAD 8
/* The side of a square tile: it and its slices of the sketch stay in the L2 cache. */
#define RP_TILE 96
/* Twice the largest Sobolev order. */
#define RP_MAX_DEGREE 12
/* Doubles in the work array of the local products, which stays in the L2 cache. */
#define RP_LOCAL_WORK 32768
/* The search simulates this many draws at a time: three of the widest single-precision vectors. */
#define RP_BATCH 48
/* Its products make this many rows at a time, and its scores and forms are padded to match. */
#define RP_GROUP 4

enum { RP_GAUSSIAN, RP_MATERN12, RP_MATERN32, RP_MATERN52, RP_BERNOULLI };

/* A kernel of the distance r between points that already carry its length scale:
 * 2^(-r^2); exp(-r) times 1, 1 + r or 1 + r + r^2/3; or a polynomial in (r - 1/2)^2. */
typedef struct {
    int kind;
    ptrdiff_t dim;
    const double *poly; /* highest power first */
    ptrdiff_t terms;
} rp_kernel;

/* The real line cut into cells; u = (x - shift) * scale, wrapped to [0, 1) if periodic. */
typedef struct {
    double shift, scale;
    int periodic;
    const double *edges;   /* cell c is edges[c] <= u < edges[c + 1]; the ends are infinite */
    const double *frames;  /* per cell: anchor a and factor f, giving t = (u - a) * f */
    const int32_t *lookup; /* buckets + 2 entries: the first cell of each bucket of [0, 1] */
    ptrdiff_t buckets, count; /* count is that of the cells */
    int crowded;              /* many rows share their bucket with an edge, so do not use buckets */
} rp_cells;

/* The four B-splines that are not zero between two knots, as cubics in t = (x - anchor) scale. */
typedef struct {
    double coef[4][4]; /* by power of t, then by function */
    double anchor, scale;
    double first; /* the number of the first of the four */
    double start; /* the least x of the piece, which for the first piece is -infinity */
} rp_piece;

typedef struct {
    int32_t low, high;
} rp_range;

/* A block of rows L of a local basis. In term j, row i has the four values at
 * values[j * values_stride + 4 i], in the columns from first[j * first_stride + i] on. */
typedef struct {
    ptrdiff_t terms, rows;
    const int32_t *first;
    const double *values;
    ptrdiff_t first_stride, values_stride;
    const rp_range *ranges; /* of each term's first */
} rp_local;

/* A block of rows D of indicators, in `levels` columns. Row i has a 1 in each of the ascending
 * columns places[i * count + j]. */
typedef struct {
    ptrdiff_t count, rows, levels;
    const int32_t *places;
} rp_places;

enum { RP_BINOMIAL, RP_POISSON, RP_NEGATIVE_BINOMIAL, RP_GAMMA };

/* The candidates of a search, as rpkrr/_ext/search.pyx describes them. */
typedef struct {
    ptrdiff_t scores, forms, candidates, windows;
    float dof;
    int needs_total;
    const float *coefficients; /* forms by scores: the candidates, then any selection criteria */
    const rp_range *used;      /* the half-open range of scores that each group of forms uses */
    const float *criteria;     /* NULL, or each criterion's factor of the total, and constant */
    const float *tilts, *offsets;
    const float *ramps; /* windows by candidates: the foot and the slope */
} rp_search;

/* One candidate's tilt, which takes `width` normals h and moves the scores by shift h. */
typedef struct {
    ptrdiff_t width;
    const float *shift; /* the covariance times root; scores by width */
    const float *root;  /* scores by width; zero but in the rows of the scores that move */
    const rp_range *shift_used, *root_used; /* for each group of rows, the columns that are not 0 */
} rp_tilt;

typedef struct {
    const char *name;
    ptrdiff_t lanes;

    /* out[i, j] = k(a_i, b_j). b is given transposed; ldb and ldo are padded. */
    void (*tile)(const rp_kernel *kernel, const double *a, ptrdiff_t na, const double *bt,
                 ptrdiff_t ldb, ptrdiff_t nb, double *out, ptrdiff_t ldo);
    /* c[i, j] += sum_k a[i * a_row + k * a_step] b[k, j]. cols is a multiple of lanes. */
    void (*multiply)(ptrdiff_t rows, ptrdiff_t depth, ptrdiff_t cols, const double *a,
                     ptrdiff_t a_row, ptrdiff_t a_step, const double *b, ptrdiff_t ldb,
                     double *c, ptrdiff_t ldc);
    /* out[i, j] = sum_l scale[l, j] tile[i, l * width + j]. width is padded. */
    void (*fold)(const double *tile, ptrdiff_t rows, ptrdiff_t layers, ptrdiff_t width,
                 const double *scale, double *out);

    /* The cell and local coordinate of each finite x. */
    void (*locate)(const rp_cells *cells, const double *x, ptrdiff_t n, int32_t *cell, double *t);
    /* Per cell, add w t^p (p <= 2 degree) and then w side[:, c] t^p (p <= degree) for
     * each column, every run padded to a multiple of four. weight may be NULL. */
    void (*moments)(const int32_t *cell, const double *t, ptrdiff_t n, const double *weight,
                    const double *side, ptrdiff_t columns, ptrdiff_t degree, double *sums);
    /* out[i, c] = sum_p coef[cell_i, p, c] t_i^p. */
    void (*evaluate)(const int32_t *cell, const double *t, ptrdiff_t n, const double *coef,
                     ptrdiff_t degree, ptrdiff_t columns, double *out);
    /* sums[place_i + j, :] += b_j (1, r_i, r_i - fitted_i, 0) for j < 4, where the B-splines are
     * b_j = sum_p band[cell_i, p, j] t_i^p. */
    void (*band_scores)(const int32_t *cell, const double *t, ptrdiff_t n, const double *band,
                        const int64_t *place, const double *r, const double *fitted, double *sums);
    /* out[i, :] = jump * sum_{v_j < t_i} (t_i - v_j)^(degree - 1) values[j, :], for ascending t
     * and v. poly, of degree rows, starts at zero and carries the sum to a call for later t.
     * Return the number of v that it has taken in. */
    ptrdiff_t (*sweep)(const double *v, const double *values, ptrdiff_t nv, const double *t,
                       ptrdiff_t nt, ptrdiff_t degree, double jump, ptrdiff_t columns, double *poly,
                       double *out);

    /* Random rows, each a function of the key and its own index alone. */
    void (*draw)(const uint64_t key[2], const int64_t *index, ptrdiff_t n, ptrdiff_t columns,
                 int signs, double scale, double *out, ptrdiff_t ldo);
    /* Widen each column's range; return nonzero if any entry is not finite. */
    int (*extremes)(const double *a, ptrdiff_t n, ptrdiff_t columns, double *low, double *high);
    /* out[i, c] = (a[i, c] - centre[c]) scale[c] - shift[c]. */
    void (*standardise)(const double *a, ptrdiff_t lda, ptrdiff_t n, ptrdiff_t columns,
                        const double *centre, const double *scale, const double *shift, double *out,
                        ptrdiff_t ldo);
    /* out[i, c] = factor[i] a[i, c]. factor may be NULL. */
    void (*scale_rows)(const double *a, ptrdiff_t lda, ptrdiff_t n, ptrdiff_t columns,
                       const double *factor, double *out, ptrdiff_t ldo);
    /* out = y - origin; add its sum and its sum of squares to totals. */
    void (*centre)(const double *y, ptrdiff_t n, double origin, double *out, double totals[2]);
    /* sums[group_i, c, :] += factor[i, c] rows[i, :]. */
    void (*scatter)(const int64_t *group, ptrdiff_t n, const double *factor, ptrdiff_t factors,
                    const double *rows, ptrdiff_t columns, double *sums);

    /* One term of a local basis: the cubic B-splines at x, from count knots and count + 1 pieces. */
    void (*bsplines)(const double *x, ptrdiff_t stride, ptrdiff_t n, const double *knots,
                     ptrdiff_t count, const rp_piece *pieces, int32_t first_column, int32_t *first,
                     double *values);
    rp_range (*index_range)(const int32_t *index, ptrdiff_t n);
    /* gram += L' W L, on and above the diagonal. weight may be NULL. */
    void (*local_gram)(const rp_local *block, const double *weight, double *gram, ptrdiff_t ld,
                       double *work);
    /* cross += L' W dense. */
    void (*local_cross)(const rp_local *block, const double *weight, const double *dense,
                        ptrdiff_t ldd, ptrdiff_t columns, double *cross, double *work);
    /* out = L coef. */
    void (*local_times)(const rp_local *block, const double *coef, ptrdiff_t columns, double *out);
    /* sums[group_i, c, :] += factor[i, c] L[i, :]. */
    void (*local_scatter)(const rp_local *block, const int64_t *group, const double *factor,
                          ptrdiff_t ldf, ptrdiff_t factors, ptrdiff_t ld, double *sums);

    /* sums += D' W [D, L, dense], on and above the diagonal. dense has the last columns of sums,
     * and weight may be NULL. */
    void (*count_products)(const rp_places *block, const double *weight, const rp_local *local,
                           const double *dense, ptrdiff_t columns, double *sums, ptrdiff_t ld);
    /* out += D coef. */
    void (*count_times)(const rp_places *block, const double *coef, ptrdiff_t columns, double *out);

    /* A family's working weights and residuals at the linear predictor eta. prior may be NULL.
     * Return the deviance. */
    double (*working)(int family, double theta, const double *eta, const double *y,
                      const double *prior, ptrdiff_t n, double *weight, double *residual);

    /* null[order, :] = lower normals, for a matrix of scores by rank, which is 0 outside the
     * columns `used` by each group of rows; and the normals' sums of squares. The last three arrays
     * have rows of RP_BATCH draws. */
    void (*null_batch)(const float *lower, const rp_range *used, const int64_t *order,
                       ptrdiff_t scores, ptrdiff_t rank, const float *normals, float *null,
                       float *total);
    /* Add RP_BATCH tilted draws to each window's two sums. null (by score), null_total and normals
     * have rows of RP_BATCH, and work has scores + forms + windows such rows. */
    void (*search_batch)(const rp_search *search, const rp_tilt *tilt, const float *null,
                         const float *null_total, const float *normals, float *work, double *sums);
} rp_loops;

/* The rank-th usable table, fastest first, or NULL past the last. */
const rp_loops *rp_loops_for(int rank);

/* log P(sum_j w_j chi2(df_j) > q), or NaN if the integral fails. A rough one has about three
 * digits. work holds 4 n + 4 doubles. tilt, unless NULL, receives an exponential tilt that centres
 * the sum near q. */
double rp_log_tail(double q, const double *w, const double *df, ptrdiff_t n, int rough,
                   double *work, double *tilt);

#endif
