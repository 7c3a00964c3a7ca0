/* The importance sampler of the calibrated search. Equations are numbered as in
 * docs/derivations/search.md. Each lane of a vector holds one draw. */
#include <math.h>
#include <string.h>

#include "singles.h"

/* A step works on this many draws, and its arrays have rows of this length. */
#define STEP (3 * FLANES)
/* Likelihood ratios are held within e^+-this, so that no sum overflows or turns subnormal. */
#define LARGEST_LOG_RATIO 60.0f

/* RP_GROUP rows of out = start + a b, or their squares. a is 0 outside the columns `used`, and
 * start may be NULL. */
INLINE void group_product(const float *a, ptrdiff_t a_row, rp_range used, const float *b,
                          ptrdiff_t b_row, const float *start, int squared, float *out) {
    fvec sum[RP_GROUP][3];
    UNROLL for (int i = 0; i < RP_GROUP; i++)
        UNROLL for (int v = 0; v < 3; v++) {
            sum[i][v] = (fvec){0};
            if (start) sum[i][v] = fload(start + i * RP_BATCH + v * FLANES);
        }
    for (ptrdiff_t k = used.low; k < used.high; k++) {
        fvec right[3];
        UNROLL for (int v = 0; v < 3; v++) right[v] = fload(b + k * b_row + v * FLANES);
        UNROLL for (int i = 0; i < RP_GROUP; i++) {
            fvec left = fsplat(a[i * a_row + k]);
            UNROLL for (int v = 0; v < 3; v++) sum[i][v] += left * right[v];
        }
    }
    UNROLL for (int i = 0; i < RP_GROUP; i++)
        UNROLL for (int v = 0; v < 3; v++) {
            if (squared) sum[i][v] *= sum[i][v];
            fstore(out + i * STEP + v * FLANES, sum[i][v]);
        }
}

static void null_batch(const float *lower, const rp_range *used, const int64_t *order,
                       ptrdiff_t scores, ptrdiff_t rank, const float *normals, float *null,
                       float *total) {
    for (ptrdiff_t i = 0; i < scores; i += RP_GROUP) {
        for (ptrdiff_t draw = 0; draw < RP_BATCH; draw += STEP) {
            float z[RP_GROUP * STEP];
            group_product(lower + i * rank, rank, used[i / RP_GROUP], normals + draw, RP_BATCH,
                          NULL, 0, z);
            for (int row = 0; row < RP_GROUP; row++)
                memcpy(null + order[i + row] * RP_BATCH + draw, z + row * STEP, STEP * sizeof *z);
        }
    }
    fvec sum[RP_BATCH / FLANES] = {{0}};
    for (ptrdiff_t k = 0; k < rank; k++)
        UNROLL for (int v = 0; v < RP_BATCH / FLANES; v++) {
            fvec normal = fload(normals + k * RP_BATCH + v * FLANES);
            sum[v] += normal * normal;
        }
    memcpy(total, sum, sizeof sum);
}

/* Equation 6: the squares of the tilted scores z = z0 + Sigma a, where a = G h; and equation 7:
 * what the tilt adds to the total sum of squares, a'(z0 + z). */
INLINE void tilted_squares(const rp_search *search, const rp_tilt *tilt, const float *null,
                           const float *normals, float *squares, fvec total[3]) {
    const ptrdiff_t m = tilt->width;
    for (ptrdiff_t i = 0; i < search->scores; i += RP_GROUP) {
        const float *shift = tilt->shift + i * m, *z0 = null + i * RP_BATCH;
        rp_range used = tilt->shift_used[i / RP_GROUP], root_used = tilt->root_used[i / RP_GROUP];
        if (!search->needs_total || root_used.low == root_used.high) {
            group_product(shift, m, used, normals, RP_BATCH, z0, 1, squares + i * STEP);
            continue;
        }
        float z[RP_GROUP * STEP], a[RP_GROUP * STEP];
        group_product(shift, m, used, normals, RP_BATCH, z0, 0, z);
        group_product(tilt->root + i * m, m, root_used, normals, RP_BATCH, NULL, 0, a);
        UNROLL for (int row = 0; row < RP_GROUP; row++)
            UNROLL for (int v = 0; v < 3; v++) {
                ptrdiff_t at = row * STEP + v * FLANES;
                fvec score = fload(z + at);
                total[v] += fload(a + at) * (fload(z0 + row * RP_BATCH + v * FLANES) + score);
                fstore(squares + i * STEP + at, score * score);
            }
    }
}

/* Turn the candidates' forms into their statistics, and return the draws' weights (equation 5). */
INLINE fvec importance_weight(const rp_search *search, fvec total, float *values) {
    const float half_dof = 0.5f * search->dof;
    fvec precision = fsplat(1.0f), mixture = {0};
    if (search->dof) precision = search->dof / total;
    for (ptrdiff_t j = 0; j < search->candidates; j++) {
        fvec statistic = fload(values + j * STEP) * precision;
        fstore(values + j * STEP, statistic);
        fvec log_ratio = search->tilts[j] * statistic;
        /* The argument of the logarithm is positive but for rounding. */
        if (search->dof)
            log_ratio = -half_dof * flog1p(fgreater(log_ratio * (-1.0f / half_dof),
                                                    fsplat(-1.0f + 0x1p-23f)));
        log_ratio += search->offsets[j];
        mixture += fexp(fclip(log_ratio, -LARGEST_LOG_RATIO, LARGEST_LOG_RATIO));
    }
    return 1.0f / mixture;
}

/* The number of the candidate with the least criterion. */
INLINE fvec selected(const rp_search *search, fvec total, const float *values) {
    fvec least = fsplat(INFINITY), best = {0};
    for (ptrdiff_t j = 0; j < search->candidates; j++) {
        fvec criterion = fload(values + (search->candidates + j) * STEP) +
                         search->criteria[2 * j] * total + search->criteria[2 * j + 1];
        best = fchoose((fbits)(criterion < least), fsplat((float)j), best);
        least = flesser(criterion, least);
    }
    return best;
}

/* Add to the numerator and the denominator of equation 3, for each window. */
INLINE void add_rejections(const rp_search *search, fvec total, float *values, float *sums) {
    fvec weight = importance_weight(search, total, values);
    fvec best = {0};
    if (search->criteria) best = selected(search, total, values);
    const float *ramp = search->ramps;
    for (ptrdiff_t k = 0; k < search->windows; k++, sums += 2 * FLANES) {
        fvec found = {0}, all = {0};
        for (ptrdiff_t j = 0; j < search->candidates; j++, ramp += 2) {
            fvec rise = fclip((fload(values + j * STEP) - ramp[0]) * ramp[1], 0.0f, 1.0f);
            all += rise * rise;
            if (search->criteria) found = fchoose((fbits)(best == (float)j), rise, found);
            else found = fgreater(found, rise);
        }
        fstore(sums, fload(sums) + weight * found * found);
        fstore(sums + FLANES, fload(sums + FLANES) + weight * all);
    }
}

static void search_batch(const rp_search *search, const rp_tilt *tilt, const float *null,
                         const float *null_total, const float *normals, float *work, double *sums) {
    float *squares = work, *values = squares + search->scores * STEP;
    float *lane_sums = values + search->forms * STEP;
    for (ptrdiff_t k = 0; k < 2 * search->windows; k++) fstore(lane_sums + k * FLANES, (fvec){0});
    for (ptrdiff_t draw = 0; draw < RP_BATCH; draw += STEP) {
        fvec total[3];
        UNROLL for (int v = 0; v < 3; v++) total[v] = fload(null_total + draw + v * FLANES);
        tilted_squares(search, tilt, null + draw, normals + draw, squares, total);
        for (ptrdiff_t j = 0; j < search->forms; j += RP_GROUP)
            group_product(search->coefficients + j * search->scores, search->scores,
                          search->used[j / RP_GROUP], squares, STEP, NULL, 0, values + j * STEP);
        for (int v = 0; v < 3; v++)
            add_rejections(search, total[v], values + v * FLANES, lane_sums);
    }
    for (ptrdiff_t k = 0; k < 2 * search->windows; k++)
        sums[k] += ftotal(fload(lane_sums + k * FLANES));
}
