/* The upper tail of a weighted sum of chi-squares, to a fixed relative error.
 *
 * With K the cumulant function and phi(s) = K(s) - q s - log s, the tail is the integral
 * of exp(phi) / (2 pi i) up a line through the minimum c of phi on s > 0. The line is bent
 * onto the path of steepest descent, phi(c + x(tau)) = phi(c) - tau^2, which gives
 *
 *     P = exp(phi(c)) / pi * integral_0^inf exp(-tau^2) Im x'(tau) dtau.
 *
 * That integrand is smooth and does not oscillate, so the trapezoid rule converges
 * geometrically however small P is. phi' has no zero off the real axis, so Newton's method
 * follows the path safely.
 */
#include <math.h>

#include "rpkrr.h"

#define PI 3.14159265358979323846

/* How finely the integral is taken. Halving the step at least squares the error, so an agreement of
 * two steps to within `agreement` leaves about its square. */
typedef struct {
    double first_step, agreement;
    double newton; /* the first node's relative error */
    double last;   /* the share of the integral in the last node */
} accuracy;

static const accuracy FULL = {0.25, 1e-6, 1e-10, 1e-11}, ROUGH = {0.5, 3e-2, 2e-3, 3e-3};

/* No node has a greater relative error, lest the next be sought from too far away. */
#define LOOSEST 2e-3

/* C99 complex types are missing from the Windows runtime. */
typedef struct {
    double re, im;
} cplx;

/* a + factor b. */
static cplx plus(cplx a, double factor, cplx b) {
    return (cplx){a.re + factor * b.re, a.im + factor * b.im};
}

static cplx multiply(cplx a, cplx b) {
    return (cplx){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}

static cplx divide(cplx a, cplx b) {
    double scale = 1.0 / (fabs(b.re) + fabs(b.im));
    cplx unit = {b.re * scale, -b.im * scale}, top = multiply(a, unit);
    scale /= unit.re * unit.re + unit.im * unit.im;
    return (cplx){top.re * scale, top.im * scale};
}

/* phi(c + x) - phi(c) = -sum_j half_j log(1 - a_j x) - q x, with x scaled so that
 * phi''(c) = 1. The pole at 0 is one of the terms. */
typedef struct {
    const double *a, *half_df;
    ptrdiff_t n;
    double q;
} exponent;

/* phi's value and its two derivatives. */
typedef struct {
    cplx value, slope, bend;
} point;

/* The log of a product of factors 1 - a x, which share one logarithm. It counts its windings. */
typedef struct {
    cplx product;
    double log_scale, windings;
} logarithm;

static inline void include(logarithm *sum, double a, cplx factor) {
    const cplx before = sum->product, next = multiply(before, factor);
    if (a > 0.0 && signbit(before.im) && !signbit(next.im)) sum->windings -= 1.0;
    if (a < 0.0 && !signbit(before.im) && signbit(next.im)) sum->windings += 1.0;
    sum->product = next;
    const double size = fabs(next.re) + fabs(next.im);
    if (size > 1e100 || size < 1e-100) {
        sum->log_scale += log(size);
        sum->product = (cplx){next.re / size, next.im / size};
    }
}

static point evaluate(const exponent *phi, cplx x) {
    point at = {{-phi->q * x.re, -phi->q * x.im}, {-phi->q, 0.0}, {0.0, 0.0}};
    logarithm shared = {{1.0, 0.0}, 0.0, 0.0};
    for (ptrdiff_t j = 0; j < phi->n; j++) {
        const double a = phi->a[j], half_df = phi->half_df[j];
        const cplx z = {1.0 - a * x.re, -a * x.im};
        const double norm = z.re * z.re + z.im * z.im, share = a / norm;
        const cplx ratio = {share * z.re, -share * z.im}, square = multiply(ratio, ratio);
        at.slope = plus(at.slope, half_df, ratio);
        at.bend = plus(at.bend, half_df, square);
        if (half_df == 0.5 || half_df == 1.0) {
            for (int df = half_df == 1.0 ? 2 : 1; df > 0; df--) include(&shared, a, z);
        } else {
            const double excess = a * x.re * (a * x.re - 2.0) + z.im * z.im;
            at.value.re -= 0.5 * half_df * (norm > 0.5 ? log1p(excess) : log(norm));
            at.value.im -= half_df * atan2(z.im, z.re);
        }
    }
    const cplx product = shared.product;
    at.value.re -= 0.5 * shared.log_scale;
    at.value.re -= 0.25 * log(product.re * product.re + product.im * product.im);
    at.value.im -= 0.5 * (atan2(product.im, product.re) + 2.0 * PI * shared.windings);
    return at;
}

/* Move x to the path's node at tau, by Newton's method from x + move; or return 0.
 *
 * No singularity is nearer than Im x, so a last step m leaves the relative error (m / Im x)^2 in
 * the slope. The node's weight is exp(-tau^2), so later ones need fewer digits. */
static int find_node(const exponent *phi, const accuracy *goal, double tau, double weight,
                     cplx move, cplx *x, point *at) {
    const double error = fmin(goal->newton / weight, LOOSEST);
    for (int tries = 0; tries <= 60; tries++) {
        const double damping = x->im + move.im > 0.1 * x->im ? 1.0 : -0.9 * x->im / move.im;
        *x = plus(*x, damping, move);
        *at = evaluate(phi, *x);
        move = divide((cplx){-tau * tau - at->value.re, -at->value.im}, at->slope);
        const double step = (fabs(move.re) + fabs(move.im)) / x->im;
        if (step * step < error) {
            *x = plus(*x, 1.0, move);
            at->slope = plus(at->slope, 1.0, multiply(at->bend, move));
            return 1;
        }
    }
    return 0;
}

/* The integral at step h, with the one at step 2 h beside it; NaN if the path is lost.
 *
 * Along the path phi' x' = -2 tau, and so phi' x'' = -2 - phi'' x'^2. Those predict each node. */
static double trapezoid(const exponent *phi, const accuracy *goal, double h, double *coarse) {
    cplx x = {0.0, 0.0}, speed = {0.0, sqrt(2.0)}, turn = {0.0, 0.0}, earlier = turn;
    double all = speed.im / 2.0, even = all;
    for (int k = 1;; k++) {
        const double tau = k * h, weight = exp(-tau * tau);
        cplx move = plus((cplx){h * speed.re, h * speed.im}, h * h * 2.0 / 3.0, turn);
        move = plus(move, -h * h / 6.0, earlier);
        point at;
        if (tau > 19.0 || !find_node(phi, goal, tau, weight, move, &x, &at)) return NAN;
        speed = divide((cplx){-2.0 * tau, 0.0}, at.slope);
        const cplx pull = plus((cplx){-2.0, 0.0}, -1.0, multiply(at.bend, multiply(speed, speed)));
        const cplx next_turn = divide(pull, at.slope);
        earlier = k == 1 ? next_turn : turn;
        turn = next_turn;
        all += weight * speed.im;
        if (k % 2 == 0) even += weight * speed.im;
        if (weight * (fabs(speed.re) + fabs(speed.im)) < goal->last * all) break;
    }
    *coarse = 2.0 * h * even;
    return h * all;
}

/* Put 2 w_j / (1 - 2 w_j c) in a and return phi'(c), for c = edge / (1 + e^-v), where
 * edge = 1 / (2 top) is the first singularity, or c = e^v if there is none. The form of
 * 1 - 2 w_j c keeps its digits when c is close to the edge. */
static double slope_at(double v, double q, const double *w, const double *half_df, ptrdiff_t n,
                    double top, double *a, double *gap, double *c) {
    double near = 1.0 / (1.0 + exp(-v)), far = 1.0 / (1.0 + exp(v));
    *c = top > 0.0 ? near / (2.0 * top) : exp(v);
    double slope = -q - 1.0 / *c;
    for (ptrdiff_t j = 0; j < n; j++) {
        gap[j] = w[j] > 0.0 ? far + near * ((top - w[j]) / top) : 1.0 - 2.0 * w[j] * *c;
        a[j] = 2.0 * w[j] / gap[j];
        slope += half_df[j] * a[j];
    }
    return slope;
}

static double upper_tail(double q, const double *w, double *half_df, ptrdiff_t n, double *a,
                         double *gap, const accuracy *goal) {
    double top = 0.0, c = 0.0, low = -700.0, high = 700.0, v = 0.0, curvature = 1.0, unit = 1.0;
    for (ptrdiff_t j = 0; j < n; j++) top = w[j] > top ? w[j] : top;
    if (top == 0.0 && q >= 0.0) return -INFINITY;
    for (int tries = 0; tries < 200; tries++) {
        double slope = slope_at(v, q, w, half_df, n, top, a, gap, &c);
        /* unit is dc/dv; measuring in it keeps phi'' from overflowing. */
        unit = top > 0.0 ? c / (1.0 + exp(v)) : c;
        curvature = (unit / c) * (unit / c);
        for (ptrdiff_t j = 0; j < n; j++) curvature += half_df[j] * (a[j] * unit) * (a[j] * unit);
        double move = -slope * unit / curvature;
        if (fabs(move) * sqrt(curvature) < 1e-11 || high - low < 1e-15 * (1.0 + fabs(v))) break;
        if (slope > 0.0) high = v;
        else low = v;
        v += copysign(log1p(fabs(move)), move) * (tries < 8 || fabs(move) < 0.5 ? 1.0 : 8.0);
        if (!(v > low && v < high)) v = 0.5 * (low + high);
    }
    double width = unit / sqrt(curvature), peak = -q * c - log(c);
    for (ptrdiff_t j = 0; j < n; j++) {
        peak -= half_df[j] * (gap[j] > 0.5 ? log1p(-2.0 * w[j] * c) : log(gap[j]));
        a[j] *= width;
    }
    a[n] = -width / c;
    half_df[n] = 1.0;
    exponent phi = {a, half_df, n + 1, q * width};
    for (double h = goal->first_step; h > 1e-4; h /= 2.0) {
        double coarse = 0.0, fine = trapezoid(&phi, goal, h, &coarse);
        if (fabs(fine - coarse) < goal->agreement * fine) return peak + log(width * fine / PI);
    }
    return NAN;
}

double rp_log_tail(double q, const double *w, const double *df, ptrdiff_t n, int rough,
                   double *work) {
    const accuracy *goal = rough ? &ROUGH : &FULL;
    double *weight = work, *half_df = work + n + 1, *a = half_df + n + 1, *gap = a + n + 1;
    double scale = 0.0, mean = 0.0;
    for (ptrdiff_t j = 0; j < n; j++)
        if (df[j] > 0.0 && fabs(w[j]) > scale) scale = fabs(w[j]);
    if (scale == 0.0) return q < 0.0 ? 0.0 : -INFINITY;
    q /= scale;
    if (isinf(q)) return q < 0.0 ? 0.0 : -INFINITY;
    ptrdiff_t used = 0;
    for (ptrdiff_t j = 0; j < n; j++)
        if (df[j] > 0.0 && w[j] / scale != 0.0) {
            weight[used] = w[j] / scale;
            half_df[used] = df[j] / 2.0;
            mean += weight[used++] * df[j];
        }
    if (q >= mean) {
        double result = upper_tail(q, weight, half_df, used, a, gap, goal);
        return result > 0.0 ? 0.0 : result;
    }
    for (ptrdiff_t j = 0; j < used; j++) weight[j] = -weight[j];
    return log1p(-exp(upper_tail(-q, weight, half_df, used, a, gap, goal)));
}
