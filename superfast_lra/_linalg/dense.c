/* Loops over dense blocks. dense.py has their NumPy twins.

   A block is some lines, each one run in memory. With `by_line`, the columns of the matrix are those lines, and
   otherwise they run across them. */
#include "native.h"

/* Short enough for sums in single precision to lose nothing that matters. */
enum { RUN = 1024 };

#define DENSE_LOOPS(name, Stored, Exact)                                                                               \
    /* out = (raw - shift) * gain, by column. Returns the sum of its squares. */                                       \
    LOOP standardise_##name(const Stored *raw, count lines, count length, count pitch, count by_line,                  \
                            const float *shift, const float *gain, float *out) {                                       \
        double total = 0;                                                                                              \
        for (count i = 0; i < lines; i++, raw += pitch, out += length)                                                 \
            for (count start = 0; start < length; start += RUN) {                                                      \
                const count stop = start + RUN < length ? start + RUN : length;                                        \
                float squares = 0;                                                                                     \
                if (by_line) {                                                                                         \
                    const float own_shift = shift[i], own_gain = gain[i];                                              \
                    SIMD(reduction(+ : squares))                                                                       \
                    for (count j = start; j < stop; j++) {                                                             \
                        const float value = out[j] = ((float)raw[j] - own_shift) * own_gain;                           \
                        squares += value * value;                                                                      \
                    }                                                                                                  \
                } else {                                                                                               \
                    SIMD(reduction(+ : squares))                                                                       \
                    for (count j = start; j < stop; j++) {                                                             \
                        const float value = out[j] = ((float)raw[j] - shift[j]) * gain[j];                             \
                        squares += value * value;                                                                      \
                    }                                                                                                  \
                }                                                                                                      \
                total += squares;                                                                                      \
            }                                                                                                          \
        return total;                                                                                                  \
    }                                                                                                                  \
                                                                                                                       \
    /* Adds each column's sum to `sums`. Four lines at a time spare most of the loads and stores of those. */          \
    LOOP add_columns_##name(const Stored *raw, count lines, count length, count pitch, count by_line, double *sums) {  \
        count i = 0;                                                                                                   \
        for (; by_line && i < lines; i++, raw += pitch) {                                                              \
            double sum = 0;                                                                                            \
            SIMD(reduction(+ : sum) simdlen(32))                                                                       \
            for (count j = 0; j < length; j++) sum += raw[j];                                                          \
            sums[i] += sum;                                                                                            \
        }                                                                                                              \
        for (; i + 4 <= lines; i += 4, raw += 4 * pitch) {                                                             \
            SIMD()                                                                                                     \
            for (count j = 0; j < length; j++)                                                                         \
                sums[j] += ((Exact)raw[j] + raw[pitch + j]) + ((Exact)raw[2 * pitch + j] + raw[3 * pitch + j]);        \
        }                                                                                                              \
        for (; i < lines; i++, raw += pitch)                                                                           \
            for (count j = 0; j < length; j++) sums[j] += raw[j];                                                      \
        return 0;                                                                                                      \
    }

DENSE_LOOPS(uint8, uint8_t, int32_t)
DENSE_LOOPS(int8, int8_t, int32_t)
DENSE_LOOPS(uint16, uint16_t, int32_t)
DENSE_LOOPS(int16, int16_t, int32_t)
DENSE_LOOPS(float32, float, double)

LOOP sum_squares(const float *values, count size) {
    double total = 0;
    for (count start = 0; start < size; start += RUN) {
        const count stop = start + RUN < size ? start + RUN : size;
        float squares = 0;
        SIMD(reduction(+ : squares) simdlen(32))
        for (count j = start; j < stop; j++) squares += values[j] * values[j];
        total += squares;
    }
    return total;
}

/* log(1 + x) of values that are not negative. With 2^e the power nearest to 1 + x, it is e log 2 + 2 artanh(s) for
   s = (1 + x - 2^e) / (1 + x + 2^e). Since |s| < 0.18, six terms of that series leave less than 1e-10. */
LOOP logarithms(const float *values, count size, float *out) {
    SIMD()
    for (count k = 0; k < size; k++) {
        const float x = values[k];
        union { float value; int32_t bits; } half_power = {(1 + x) * 0.70710678f};
        half_power.bits &= 0x7f800000;
        const double e = (half_power.bits >> 23) - 126, power = 2.0 * half_power.value;
        const double s = (x + (1 - power)) / (x + (1 + power)), z = s * s;
        const double series = 1 + z * (1. / 3 + z * (1. / 5 + z * (1. / 7 + z * (1. / 9 + z * (1. / 11)))));
        const float logarithm = e * 0.6931471805599453 + 2 * s * series;
        out[k] = x < __builtin_inff() ? logarithm : x;
    }
    return 0;
}

/* out = a' weights, in double precision. */
LOOP weigh_bytes(const uint8_t *a, count length, count size, count term_step, count column_step,
                 const double *weights, double *out) {
    for (count j = 0; term_step == 1 && j < size; j++) {
        double sum = 0;
        SIMD(reduction(+ : sum) simdlen(32))
        for (count k = 0; k < length; k++) sum += weights[k] * a[j * column_step + k];
        out[j] = sum;
    }
    for (count k = 0; term_step != 1 && k < length; k++)
        for (count j = 0; j < size; j++) out[j] += weights[k] * a[k * term_step + j * column_step];
    return 0;
}

INLINE int is_no_call(float g) { return (g != 0) & (g != 1) & (g != 2) & (g == g); }

/* Adds each column's count of calls and of alleles. Returns the count of values that are neither a call nor NaN. */
LOOP count_calls(const float *raw, count lines, count length, count pitch, count by_line, double *calls,
                 double *copies) {
    double others = 0;
    for (count i = 0; i < lines; i++, raw += pitch) {
        int32_t wrong = 0, known = 0, alleles = 0;
        if (by_line) {
            SIMD(reduction(+ : wrong, known, alleles))
            for (count j = 0; j < length; j++) {
                wrong += is_no_call(raw[j]);
                known += raw[j] == raw[j];
                alleles += (raw[j] >= 1) + (raw[j] == 2);
            }
            calls[i] += known;
            copies[i] += alleles;
        } else {
            SIMD(reduction(+ : wrong))
            for (count j = 0; j < length; j++) {
                wrong += is_no_call(raw[j]);
                calls[j] += raw[j] == raw[j];
                copies[j] += (raw[j] >= 1) + (raw[j] == 2);
            }
        }
        others += wrong;
    }
    return others;
}

/* out = (raw - mean) * gain, by column, and 0 for NaN. Returns the same count. */
LOOP standardise_calls(const float *raw, count lines, count length, count pitch, count by_line, const float *mean,
                       const float *gain, float *out) {
    double others = 0;
    for (count i = 0; i < lines; i++, raw += pitch, out += length) {
        int32_t wrong = 0;
        if (by_line) {
            const float own_mean = mean[i], own_gain = gain[i];
            SIMD(reduction(+ : wrong))
            for (count j = 0; j < length; j++) {
                const float g = raw[j];
                wrong += is_no_call(g);
                out[j] = g == g ? (g - own_mean) * own_gain : 0;
            }
        } else {
            SIMD(reduction(+ : wrong))
            for (count j = 0; j < length; j++) {
                const float g = raw[j], value = (g - mean[j]) * gain[j];
                wrong += is_no_call(g);
                out[j] = g == g ? value : 0;
            }
        }
        others += wrong;
    }
    return others;
}

/* Which copy of the loops runs here: 2 for AVX-512, 1 for AVX2, 0 for the processor's baseline. */
double vector_level(void) {
#ifdef HAS_CLONES
    return __builtin_cpu_supports("avx512f") ? 2 : __builtin_cpu_supports("avx2") ? 1 : 0;
#else
    return 0;
#endif
}
