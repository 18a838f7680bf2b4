/* Loops over lines of two bits an entry, each with a table of what its four codes stand for. See packed.py. */
#include "native.h"

/* Sixteen entries from the place `first` on, which is a multiple of sixteen. Those past the line's end mean nothing. */
INLINE uint32_t word_at(const uint8_t *line, count first, count length) {
    uint32_t word = 0;
    if (first + 16 <= length) memcpy(&word, line + first / 4, 4);
    else for (count k = first / 4; k < (length + 3) / 4; k++) word |= (uint32_t)line[k] << 8 * (k - first / 4);
    return word;
}

LOOP count_codes(const uint8_t *codes, count lines, count pitch, count length, double *counts) {
    const uint64_t low_bits = 0x5555555555555555;
    for (count i = 0; i < lines; i++, codes += pitch, counts += 4) {
        count lows = 0, highs = 0, both = 0, j = 0;
        for (uint64_t word; j + 32 <= length; j += 32) {
            memcpy(&word, codes + j / 4, 8);
            lows += __builtin_popcountll(word & low_bits);
            highs += __builtin_popcountll(word & low_bits << 1);
            both += __builtin_popcountll(word & word >> 1 & low_bits);
        }
        for (; j < length; j++) {
            const int code = codes[j / 4] >> 2 * (j % 4) & 3;
            lows += code & 1, highs += code >> 1, both += code == 3;
        }
        counts[0] = length - lows - highs + both, counts[1] = lows - both, counts[2] = highs - both, counts[3] = both;
    }
    return 0;
}

#ifdef HAS_CLONES
#include <immintrin.h>

/* Each writes whole groups of sixteen, so the rows of `out` need room for that. */
__attribute__((target("avx512f"))) double unpack_avx512(const uint8_t *codes, count lines, count pitch, count length,
                                                        const float *values, float *out, count out_pitch) {
    const __m512i shifts = _mm512_setr_epi32(0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30);
    for (count i = 0; i < lines; i++, codes += pitch, out += out_pitch) {
        const __m512 table = _mm512_broadcast_f32x4(_mm_loadu_ps(values + 4 * i));
        for (count j = 0; j < length; j += 16) {
            const __m512i word = _mm512_set1_epi32(word_at(codes, j, length));
            _mm512_storeu_ps(out + j, _mm512_permutevar_ps(table, _mm512_srlv_epi32(word, shifts)));
        }
    }
    return 0;
}

__attribute__((target("avx2"))) double unpack_avx2(const uint8_t *codes, count lines, count pitch, count length,
                                                   const float *values, float *out, count out_pitch) {
    const __m256i low = _mm256_setr_epi32(0, 2, 4, 6, 8, 10, 12, 14), high = _mm256_add_epi32(low, _mm256_set1_epi32(16));
    for (count i = 0; i < lines; i++, codes += pitch, out += out_pitch) {
        const __m128 four = _mm_loadu_ps(values + 4 * i);
        const __m256 table = _mm256_set_m128(four, four);
        for (count j = 0; j < length; j += 16) {
            const __m256i word = _mm256_set1_epi32(word_at(codes, j, length));
            _mm256_storeu_ps(out + j, _mm256_permutevar_ps(table, _mm256_srlv_epi32(word, low)));
            _mm256_storeu_ps(out + j + 8, _mm256_permutevar_ps(table, _mm256_srlv_epi32(word, high)));
        }
    }
    return 0;
}

/* c = a b, where the lines are the rows of a, or with `by_column` its columns. With `adds`, c += a b.
   `tile` has room for `height` rows of `span` + 16 numbers. */
#define PACKED_PRODUCT(set)                                                                                            \
    double thin_product_##set(const float *, count, count, count, count, const float *, count, float *, count, count,  \
                              count);                                                                                  \
    double packed_product_##set(const uint8_t *codes, count lines, count pitch, count length, const float *values,     \
                                count by_column, const float *b, count b_pitch, float *c, count c_pitch, count width,  \
                                count adds, float *tile, count height, count span) {                                   \
        for (count j = 0; j < length; j += span)                                                                       \
            for (count i = 0; i < lines; i += height) {                                                                \
                const count down = lines - i < height ? lines - i : height;                                            \
                const count across = length - j < span ? length - j : span;                                            \
                unpack_##set(codes + i * pitch + j / 4, down, pitch, across, values + 4 * i, tile, span + 16);         \
                if (by_column)                                                                                         \
                    thin_product_##set(tile, across, down, span + 16, 1, b + i * b_pitch, b_pitch, c + j * c_pitch,    \
                                       c_pitch, width, adds || i);                                                     \
                else                                                                                                   \
                    thin_product_##set(tile, down, across, span + 16, 0, b + j * b_pitch, b_pitch, c + i * c_pitch,    \
                                       c_pitch, width, adds || j);                                                     \
            }                                                                                                          \
        return 0;                                                                                                      \
    }

PACKED_PRODUCT(avx512)
PACKED_PRODUCT(avx2)
#endif
