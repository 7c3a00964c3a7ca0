/* Which builds of the vector loops this processor and operating system can run. */
#include "rpkrr.h"

extern const rp_loops rp_loops_baseline;

#if defined(__x86_64__)
#include <cpuid.h>

extern const rp_loops rp_loops_avx2, rp_loops_avx512;

/* 0, 1 for AVX2 with FMA, or 2 for AVX-512F. Plain cpuid, since clang-cl cannot link
 * __builtin_cpu_supports. */
static int level(void) {
    unsigned a, b, c, d, saved;
    const unsigned needed = bit_OSXSAVE | bit_AVX | bit_FMA;
    if (!__get_cpuid(1, &a, &b, &c, &d) || (c & needed) != needed) return 0;
    __asm__("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
    if (!__get_cpuid_count(7, 0, &a, &b, &c, &d)) return 0;
    if (!(b & bit_AVX2) || (saved & 0x06) != 0x06) return 0;
    return (b & bit_AVX512F) && (saved & 0xE0) == 0xE0 ? 2 : 1;
}

const rp_loops *rp_loops_for(int rank) {
    const rp_loops *tables[] = {&rp_loops_baseline, &rp_loops_avx2, &rp_loops_avx512};
    int best = level();
    return rank >= 0 && rank <= best ? tables[best - rank] : NULL;
}
#else
const rp_loops *rp_loops_for(int rank) { return rank == 0 ? &rp_loops_baseline : NULL; }
#endif
