/* One translation unit per instruction set; RP_ISA names it. */
#include "tiles.h"
#include "splines.h"
#include "random.h"
#include "columns.h"
#include "coding.h"
#include "information.h"
#include "local.h"
#include "glm.h"
#include "search.h"

#define JOIN_(a, b) a##b
#define JOIN(a, b) JOIN_(a, b)
#define TEXT_(a) #a
#define TEXT(a) TEXT_(a)

const rp_loops JOIN(rp_loops_, RP_ISA) = {
    .name = TEXT(RP_ISA),
    .lanes = LANES,
    .tile = tile,
    .multiply = multiply,
    .fold = fold,
    .locate = locate,
    .moments = moments,
    .cubic_moments = cubic_moments,
    .dot = dot,
    .evaluate = evaluate,
    .sweep = sweep,
    .draw = draw,
    .extremes = extremes,
    .standardise = standardise,
    .scale_rows = scale_rows,
    .scatter = scatter,
    .warp = warp,
    .bsplines = bsplines,
    .index_range = index_range,
    .local_gram = local_gram,
    .congruent = congruent,
    .local_cross = local_cross,
    .local_times = local_times,
    .local_norms = local_norms,
    .local_forms = local_forms,
    .local_scatter = local_scatter,
    .working = working,
    .scores = scores,
    .null_batch = null_batch,
    .search_batch = search_batch,
};
