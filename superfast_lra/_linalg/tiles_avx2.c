/* The products of tiles_avx512.c, for processors with sixteen registers of half the width. */
#include "native.h"

#ifdef HAS_CLONES
#include <immintrin.h>

#define NARROW __attribute__((target("avx2,fma")))

double has_thin_product_avx2(void) { return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"); }
double has_byte_gram_avx2(void) { return has_thin_product_avx2(); }

/* `height` rows and `width` columns of c, over `depth` terms. b has `vectors` whole registers in each row. */
NARROW INLINE void narrow_tile(const float *a, count a_row, count a_step, const float *b, float *c, count c_pitch,
                               count depth, count width, int adds, const int height, const int vectors) {
    __m256 sums[6][2];
    UNROLLED for (int i = 0; i < height; i++)
        UNROLLED for (int v = 0; v < vectors; v++) sums[i][v] = _mm256_setzero_ps();
    _Pragma("GCC unroll 2") for (count k = 0; k < depth; k++, a += a_step, b += 16) {
        __m256 row[2];
        UNROLLED for (int v = 0; v < vectors; v++) row[v] = _mm256_load_ps(b + 8 * v);
        if (a_row == 1) __builtin_prefetch(a + 32);
        UNROLLED for (int i = 0; i < height; i++) {
            const __m256 factor = _mm256_set1_ps(a[i * a_row]);
            UNROLLED for (int v = 0; v < vectors; v++) sums[i][v] = _mm256_fmadd_ps(factor, row[v], sums[i][v]);
        }
    }
    UNROLLED for (int i = 0; i < height; i++)
        UNROLLED for (int v = 0; v < vectors; v++) {
            float *to = c + i * c_pitch + 8 * v, last[8];
            if (width >= 8 * (v + 1)) {
                _mm256_storeu_ps(to, adds ? _mm256_add_ps(sums[i][v], _mm256_loadu_ps(to)) : sums[i][v]);
                continue;
            }
            _mm256_storeu_ps(last, sums[i][v]);
            for (count j = 0; j < width - 8 * v; j++) to[j] = adds ? to[j] + last[j] : last[j];
        }
}

enum { MOST_TERMS = 256, MOST_PANELS = 5 };

/* Some rows of c, from all panels of b, while those rows of a are in the nearest cache. */
NARROW INLINE void narrow_rows(const float *a, const count a_row, const count a_step, const float *panels, float *c,
                               count c_pitch, count depth, count width, int adds, const int height) {
    for (; width > 8; width -= 16, panels += 16 * depth, c += 16)
        narrow_tile(a, a_row, a_step, panels, c, c_pitch, depth, width, adds, height, 2);
    if (width > 0) narrow_tile(a, a_row, a_step, panels, c, c_pitch, depth, width, adds, height, 1);
}

NARROW INLINE void narrow_product(const float *a, count rows, count depth, const count a_row, const count a_step,
                                  const float *b, count b_pitch, float *c, count c_pitch, count width, int adds) {
    _Alignas(64) float panels[MOST_PANELS * 16 * MOST_TERMS];
    const count most = a_row == 1 ? 64 : MOST_TERMS, runs = (depth + most - 1) / most;
    for (count run = 0; run < runs; run++, adds = 1) {
        const count first = depth * run / runs, part = depth * (run + 1) / runs - first;
        for (count j = 0; j < width; j += 16)
            for (count k = 0; k < part; k++) {
                float *to = panels + j * part + 16 * k;
                const float *from = b + (first + k) * b_pitch + j;
                if (j + 16 <= width)
                    memcpy(to, from, 16 * sizeof(float));
                else
                    for (count i = 0; i < 16; i++) to[i] = j + i < width ? from[i] : 0;
            }
        const float *from = a + first * a_step;
        count i = 0;
        for (; i + 6 <= rows; i += 6)
            narrow_rows(from + i * a_row, a_row, a_step, panels, c + i * c_pitch, c_pitch, part, width, adds, 6);
        for (; i + 2 <= rows; i += 2)
            narrow_rows(from + i * a_row, a_row, a_step, panels, c + i * c_pitch, c_pitch, part, width, adds, 2);
        if (i < rows) narrow_rows(from + i * a_row, a_row, a_step, panels, c + i * c_pitch, c_pitch, part, width, adds, 1);
    }
}

NARROW double thin_product_avx2(const float *a, count rows, count depth, count pitch, count by_column, const float *b,
                                count b_pitch, float *c, count c_pitch, count width, count adds) {
    for (count j = 0; j < width; j += 16 * MOST_PANELS) {
        const count part = width - j < 16 * MOST_PANELS ? width - j : 16 * MOST_PANELS;
        if (by_column)
            narrow_product(a, rows, depth, 1, pitch, b + j, b_pitch, c + j, c_pitch, part, adds);
        else
            narrow_product(a, rows, depth, pitch, 1, b + j, b_pitch, c + j, c_pitch, part, adds);
    }
    return 0;
}

/* Bytes are widened to 16 bits, in panels of 8 columns. In a panel, each register holds two terms of each column. */
enum { PAIRS = 512, PANEL_PAIRS = 8 * PAIRS };

NARROW static void pack_pairs(const uint8_t *a, count size, count terms, count column_step, count term_step,
                              uint32_t *panels) {
    for (count j = 0; j < size; j++) {
        const uint8_t *from = a + j * column_step;
        uint32_t *to = panels + j / 8 * PANEL_PAIRS + j % 8;
        count k = 0;
        for (; term_step == 1 && k + 16 <= terms; k += 16, to += 64) {
            uint32_t pairs[8];
            _mm256_storeu_si256((__m256i *)pairs, _mm256_cvtepu8_epi16(_mm_loadu_si128((const __m128i *)(from + k))));
            UNROLLED for (int i = 0; i < 8; i++) to[8 * i] = pairs[i];
        }
        for (; k < terms; k += 2, to += 8)
            *to = from[k * term_step] | (k + 1 < terms ? (uint32_t)from[(k + 1) * term_step] << 16 : 0);
    }
}

/* 4 x 16 sums of products. Inlined, they would not stay in registers. */
NARROW __attribute__((noinline)) static void pair_tile(const uint32_t *own, const uint32_t *others, count pairs,
                                                       int32_t *out) {
    __m256i sums[4][2];
    UNROLLED for (int i = 0; i < 4; i++)
        UNROLLED for (int v = 0; v < 2; v++) sums[i][v] = _mm256_setzero_si256();
    for (count k = 0; k < pairs; k++, own += 8, others += 8) {
        __m256i row[2];
        UNROLLED for (int v = 0; v < 2; v++) row[v] = _mm256_loadu_si256((const __m256i *)(others + v * PANEL_PAIRS));
        UNROLLED for (int i = 0; i < 4; i++) {
            const __m256i factor = _mm256_set1_epi32(own[i]);
            /* The intrinsic makes compilers copy each sum to another register and back. */
            UNROLLED for (int v = 0; v < 2; v++)
                __asm__("vpaddd %1, %0, %0" : "+x"(sums[i][v]) : "x"(_mm256_madd_epi16(factor, row[v])));
        }
    }
    UNROLLED for (int i = 0; i < 4; i++)
        UNROLLED for (int v = 0; v < 2; v++) _mm256_storeu_si256((__m256i *)(out + 16 * i + 8 * v), sums[i][v]);
}

/* `panels` has PAIRS words for each column, with their count rounded up to a multiple of 16. */
NARROW double add_byte_gram_avx2(const uint8_t *a, count length, count size, count term_step, count column_step,
                                 uint32_t *panels, double *unused, double *gram) {
    int32_t tile[4 * 16];
    for (count start = 0; start < length; start += 2 * PAIRS) {
        const count terms = length - start < 2 * PAIRS ? length - start : 2 * PAIRS;
        pack_pairs(a + start * term_step, size, terms, column_step, term_step, panels);
        for (count j = 0; j < size; j += 16) {
            const count width = size - j < 16 ? size - j : 16;
            for (count i = 0; i < j + width; i += 4) {
                for (count r = 0; r < 4; r++)
                    for (count c = 0; c <= 16; c += 8) __builtin_prefetch(gram + (i + r) * size + j + c, 1);
                pair_tile(panels + i / 8 * PANEL_PAIRS + i % 8, panels + j / 8 * PANEL_PAIRS, (terms + 1) / 2, tile);
                for (count r = 0; r < 4 && i + r < size; r++) {
                    double *to = gram + (i + r) * size + j;
                    SIMD()
                    for (count c = 0; c < width; c++) to[c] += tile[16 * r + c];
                }
            }
        }
    }
    return 0;
}
#else
double has_thin_product_avx2(void) { return 0; }
double has_byte_gram_avx2(void) { return 0; }
#endif
