/* What the compiled loops share. They are plain C, called through ctypes, which releases Python's lock. */
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

/* A copy of the loop is built for each set of vector instructions, and the processor's best is chosen on loading. */
#if defined(__x86_64__) && defined(__GLIBC__) && defined(__has_attribute)
#if __has_attribute(target_clones)
#define HAS_CLONES
#endif
#endif

#if defined(HAS_CLONES) && !defined(__clang__) && __GNUC__ >= 12
#define LOOP __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default"))) double
#elif defined(HAS_CLONES)
#define LOOP __attribute__((target_clones("avx512f", "avx2", "default"))) double
#else
#define LOOP double
#endif

#define SIMD(clauses) _Pragma(TEXT(omp simd clauses))
#define UNROLLED _Pragma("GCC unroll 16")
#define TEXT(words) #words
#define INLINE static inline __attribute__((always_inline))

typedef int64_t count;
