/* A block of rows of a local basis, one slot at a time.
 *
 * Loops that take `lanes` serve either one model, or LANES models as the lanes of a vector. Each
 * is compiled for both, since `lanes` is a constant where it is inlined.
 */
#ifndef RPKRR_SLOTS_H
#define RPKRR_SLOTS_H

#include <string.h>

#include "vector.h"

/* Rows per step: one step's temporaries stay in the L1 cache, and a band's values in L2. */
enum { LOCAL_RUN = 256, LOCAL_BAND = 4096 };

/* One slot from some row on. A row has `arity` values: none for a level, whose one value is 1. */
typedef struct {
    const int32_t *first;
    const double *values;
    ptrdiff_t arity;
    ptrdiff_t low, places; /* first is one of low, ..., low + places - 1 */
} slot;

INLINE ptrdiff_t count_slots(const rp_local *block) {
    return block->levels + block->numbers + block->splines;
}

INLINE slot slot_of(const rp_local *block, ptrdiff_t j, ptrdiff_t row) {
    const rp_range range = block->ranges[j];
    const ptrdiff_t n = block->rows, number = j - block->levels, spline = number - block->numbers;
    slot found = {block->first + j * n + row, NULL, 0, range.low, range.high - range.low + 1};
    if (spline >= 0) found.values = block->quads + 4 * (spline * n + row), found.arity = 4;
    else if (number >= 0) found.values = block->scalars + number * n + row, found.arity = 1;
    return found;
}

/* The functions that a row of this arity touches, and the value of the r-th. */
INLINE ptrdiff_t touched(ptrdiff_t arity) { return arity ? arity : 1; }
INLINE double value_at(ptrdiff_t arity, slot a, ptrdiff_t i, ptrdiff_t r) {
    return arity ? a.values[arity * i + r] : 1.0;
}

#define FOR_ANY_ARITY(arity, loop, ...)                                                            \
    switch (arity) {                                                                               \
    case 0: loop(0, __VA_ARGS__); break;                                                           \
    case 1: loop(1, __VA_ARGS__); break;                                                           \
    default: loop(4, __VA_ARGS__);                                                                 \
    }

/* A row's levels are few, so a loop over them is compiled for every small number of them. */
#define FOR_ANY_LEVELS(count, loop, ...)                                                           \
    switch (count) {                                                                               \
    case 0: break;                                                                                 \
    case 1: loop(1, __VA_ARGS__); break;                                                           \
    case 2: loop(2, __VA_ARGS__); break;                                                           \
    case 3: loop(3, __VA_ARGS__); break;                                                           \
    case 4: loop(4, __VA_ARGS__); break;                                                           \
    case 5: loop(5, __VA_ARGS__); break;                                                           \
    case 6: loop(6, __VA_ARGS__); break;                                                           \
    default: loop(count, __VA_ARGS__);                                                             \
    }

/* Clear `size` doubles of work, if they fit and cost less than the additions they speed up. */
INLINE int cleared(double *work, ptrdiff_t size, ptrdiff_t additions) {
    if (size > RP_LOCAL_WORK || 2 * size > additions) return 0;
    memset(work, 0, (size_t)size * sizeof(double));
    return 1;
}

#endif
