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

/* A block of rows L of a local basis. A row has slots: first its levels, then its numbers, then
 * its splines. In slot j, row i has a 1, a scalar or four values, from column first[j * rows + i]. */
typedef struct {
    ptrdiff_t levels, numbers, splines, rows;
    const int32_t *first;
    const double *scalars, *quads; /* by slot and row */
    const rp_range *ranges;        /* of each slot's first */
} rp_local;

/* n rows of a family's model, or of a vector's lanes of models. The linear predictor is fitted +
 * offset, and `less` is taken from the working residuals. Those three, the weights and the
 * residuals have a row of `lanes`, but for the offset. y has one of y_lanes. theta and least have
 * an entry for each lane. offset, prior and less may be NULL. */
typedef struct {
    ptrdiff_t n, lanes, y_lanes;
    const double *fitted, *offset, *y, *prior, *less, *theta, *least;
    double *weight, *residual;
} rp_working;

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
    /* The same for degree 3, with two side columns that are apart. Either may be NULL. */
    void (*cubic_moments)(const int32_t *cell, const double *t, ptrdiff_t n, const double *weight,
                          const double *first, const double *second, double *sums);
    /* The sum of w a b. weight may be NULL. */
    double (*dot)(const double *weight, const double *a, const double *b, ptrdiff_t n);
    /* out[i, c] = sum_p coef[cell_i, p, c] t_i^p. */
    void (*evaluate)(const int32_t *cell, const double *t, ptrdiff_t n, const double *coef,
                     ptrdiff_t degree, ptrdiff_t columns, double *out);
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
    /* sums[group_i, c, :] += factor[i, c] rows[i, :]. */
    void (*scatter)(const int64_t *group, ptrdiff_t n, const double *factor, ptrdiff_t factors,
                    const double *rows, ptrdiff_t columns, double *sums);

    /* out = asinh((x - centre) / width). */
    void (*warp)(const double *x, ptrdiff_t stride, ptrdiff_t n, double centre, double width,
                 double *out);
    /* One slot of a local basis: the cubic B-splines at x, from count knots and count + 1 pieces. */
    void (*bsplines)(const double *x, ptrdiff_t stride, ptrdiff_t n, const double *knots,
                     ptrdiff_t count, const rp_piece *pieces, int32_t first_column, int32_t *first,
                     double *values);
    rp_range (*index_range)(const int32_t *index, ptrdiff_t n);
    /* Add to u, so that u + u' gains L' W L. A row of weight and an entry of u have `lanes`
     * doubles: one, or a whole vector. With one, weight may be NULL. */
    void (*local_gram)(const rp_local *block, const double *weight, ptrdiff_t lanes, double *u,
                       ptrdiff_t ld, double *work);
    /* out += T' u T by lane, for a sparse T in compressed rows. row has one row of out, of zeros. */
    void (*congruent)(const double *u, ptrdiff_t height, ptrdiff_t ld, ptrdiff_t lanes,
                      const int64_t *starts, const int64_t *columns, const double *entries,
                      ptrdiff_t width, double *out, double *row);
    /* cross += L' W dense. weight may be NULL. */
    void (*local_cross)(const rp_local *block, const double *weight, const double *dense,
                        ptrdiff_t ldd, ptrdiff_t columns, double *cross, double *work);
    /* out = start + L coef, where start is one row, with each row times any scale. Unless there is
     * one column, those of coef and start are padded to ld, which fills whole vectors. */
    void (*local_times)(const rp_local *block, const double *coef, ptrdiff_t ld,
                        const double *start, const double *scale, ptrdiff_t columns, double *out);
    /* The squared length of each row of that product. columns is padded. */
    void (*local_norms)(const rp_local *block, const double *coef, const double *start,
                        ptrdiff_t columns, double *out);
    /* out[i] = L[i, :] matrix L[i, :]', for a symmetric matrix. */
    void (*local_forms)(const rp_local *block, const double *matrix, ptrdiff_t ld, double *out);
    /* sums[group_i, :, c] += factor[i, c] L[i, :]. L has ld columns. */
    void (*local_scatter)(const rp_local *block, const int64_t *group, const double *factor,
                          ptrdiff_t ldf, ptrdiff_t factors, ptrdiff_t ld, double *sums,
                          double *work);

    /* A family's working weights and residuals. Each lane gets its deviance, and the number of its
     * rows that are certain: whose weight, apart from the prior's, is below its least. */
    void (*working)(int family, const rp_working *rows, double *deviance, double *certain);
    /* out = w r, or its square. totals gets three rows of `lanes`: the sums of w, of out and of
     * w r^2. weight and out may be NULL. */
    void (*scores)(const double *weight, ptrdiff_t weight_lanes, const double *residual,
                   ptrdiff_t lanes, ptrdiff_t n, int squared, double *out, double *totals);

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
 * digits. work holds 4 n + 4 doubles. */
double rp_log_tail(double q, const double *w, const double *df, ptrdiff_t n, int rough,
                   double *work);

#endif
