/* Counter-based random rows: Threefry-2x64 with 13 rounds (Salmon et al., 2011), then
 * Box-Muller.
 *
 * NumPy's generators are sequential. Here any row can be made alone, in any order and on
 * any thread, so a dense sketch is stored as its key. Pickled fits depend on these exact
 * values: a change needs a new storage format.
 */
#include "elementary.h"

INLINE void threefry(const uint64_t key[2], bits *a, bits *b) {
    static const int rotations[] = {16, 42, 12, 31, 16, 32, 24, 21};
    const uint64_t words[] = {key[0], key[1], key[0] ^ key[1] ^ 0x1BD11BDAA9FC1A22};
    bits x = *a + words[0], y = *b + words[1];
    UNROLL for (int round = 1; round <= 13; round++) {
        int rotation = rotations[(round - 1) % 8];
        x += y;
        y = ((y << rotation) | (y >> (64 - rotation))) ^ x;
        if (round % 4 == 0) {
            x += words[round / 4 % 3];
            y += words[(round / 4 + 1) % 3] + (uint64_t)(round / 4);
        }
    }
    *a = x;
    *b = y;
}

/* log u to 13 digits, which is all that a draw needs. */
INLINE vec quick_log(vec u) {
    /* Chebyshev fit of 2 atanh(z) / z in z^2, for mantissas in [sqrt(1/2), sqrt(2)]. */
    static const double coef[] = {0.19611286237866007, 0.22174038511684124, 0.28572170986780887,
                                  0.3999999484730419,  0.6666666667971963,  1.9999999999999465};
    binary_parts parts = split(u);
    vec z = (parts.mantissa - 1.0) / (parts.mantissa + 1.0);
    return parts.exponent * LN2 + z * horner(z * z, coef, 6);
}

/* Two normals take 64 bits: 36 for the radius, 26 for the angle within a quarter turn, and two for
 * the quarter. */
INLINE vec log_uniform(bits word) {
    return quick_log((vec)((word >> 28 << 16) | ONE) - (1.0 - 0x1p-37));
}

INLINE void normal_pair(bits word, vec log_u, double scale, vec *first, vec *second) {
    /* Chebyshev fits of sin(pi a / 2) / a and cos(pi a / 2) in a^2, for |a| <= 1/2. */
    static const double sine[] = {0.00015820630355647733, -0.004681266256726245,
                                  0.07969258272563062, -0.6459640961467954, 1.5707963267881};
    static const double cosine[] = {-2.4850963357813638e-05, 0.0009191617369539572,
                                    -0.020863468002244645,   0.25366950715370434,
                                    -1.2337005501201592,     0.9999999999999444};
    vec angle = (vec)(((word << 26) & MANTISSA) | ONE) - (1.5 - 0x1p-27);
    vec radius = scale * root(-2.0 * log_u);
    vec s = radius * angle * horner(angle * angle, sine, 5);
    vec c = radius * horner(angle * angle, cosine, 6);
    c = (vec)((bits)c ^ ((word << 36) & SIGN));
    bits swap = -((word >> 26) & 1);
    *first = choose(swap, s, c);
    *second = choose(swap, c, s);
}

/* Each lane serves one row; each counter yields four neighbouring columns. */
static void draw(const uint64_t key[2], const int64_t *index, ptrdiff_t n, ptrdiff_t columns,
                 int signs, double scale, double *out, ptrdiff_t ldo) {
    enum { BATCH = 16 };
    for (ptrdiff_t i = 0; i < n; i += LANES) {
        ptrdiff_t rows = n - i < LANES ? n - i : LANES;
        bits row = {0};
        for (ptrdiff_t l = 0; l < rows; l++) row[l] = (uint64_t)index[i + l];
        for (ptrdiff_t start = 0; start < columns; start += 4 * BATCH) {
            ptrdiff_t count = columns - start < 4 * BATCH ? columns - start : 4 * BATCH;
            bits words[2 * BATCH];
            vec logs[2 * BATCH], values[4 * BATCH];
            for (ptrdiff_t k = 0; 4 * k < count; k++) {
                words[2 * k] = row;
                words[2 * k + 1] = (bits){0} + (uint64_t)(start / 4 + k);
                threefry(key, &words[2 * k], &words[2 * k + 1]);
            }
            /* Short loops let the processor overlap their long chains of steps. */
            for (ptrdiff_t k = 0; !signs && 2 * k < count; k++) logs[k] = log_uniform(words[k]);
            for (ptrdiff_t k = 0; 2 * k < count; k++) {
                if (signs) {
                    values[2 * k] = (vec)((bits)splat(scale) ^ (words[k] & SIGN));
                    values[2 * k + 1] = (vec)((bits)splat(scale) ^ ((words[k] << 32) & SIGN));
                } else {
                    normal_pair(words[k], logs[k], scale, &values[2 * k], &values[2 * k + 1]);
                }
            }
            const double *flat = (const double *)values;
            for (ptrdiff_t l = 0; l < rows; l++)
                for (ptrdiff_t c = 0; c < count; c++)
                    out[(i + l) * ldo + start + c] = flat[c * LANES + l];
        }
    }
}
