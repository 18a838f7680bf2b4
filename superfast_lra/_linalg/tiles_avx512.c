/* Products that are held in registers, a tile at a time, on processors with AVX-512. BLAS is their twin. */
#include "native.h"

#ifdef HAS_CLONES
#include <immintrin.h>

#define WIDE __attribute__((target("avx512f,avx512bw,avx512vl")))
#define BYTES __attribute__((target("avx512f,avx512bw,avx512vl,avx512vnni")))

double has_thin_product_avx512(void) { return __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl"); }
double has_byte_gram_avx512(void) { return has_thin_product_avx512() && __builtin_cpu_supports("avx512vnni"); }

/* `height` rows of c, `vectors` registers wide, over `depth` terms. Both are constants where this is inlined. */
WIDE INLINE void thin_tile(const float *a, count a_row, count a_step, const float *b, count b_pitch, float *c,
                           count c_pitch, count depth, __mmask16 last, int adds, const int height, const int vectors) {
    __m512 sums[12][3];
    UNROLLED for (int i = 0; i < height; i++)
        UNROLLED for (int v = 0; v < vectors; v++) sums[i][v] = _mm512_setzero_ps();
    for (count k = 0; k < depth; k++, a += a_step, b += b_pitch) {
        __m512 row[3];
        UNROLLED for (int v = 0; v < vectors; v++) row[v] = _mm512_maskz_loadu_ps(v < vectors - 1 ? 0xFFFF : last, b + 16 * v);
        if (a_row == 1) __builtin_prefetch(a + 32, 0, 2);
        UNROLLED for (int i = 0; i < height; i++) {
            const __m512 factor = _mm512_set1_ps(a[i * a_row]);
            UNROLLED for (int v = 0; v < vectors; v++) sums[i][v] = _mm512_fmadd_ps(factor, row[v], sums[i][v]);
        }
    }
    UNROLLED for (int i = 0; i < height; i++)
        UNROLLED for (int v = 0; v < vectors; v++) {
            const __mmask16 mask = v < vectors - 1 ? 0xFFFF : last;
            float *to = c + i * c_pitch + 16 * v;
            _mm512_mask_storeu_ps(to, mask, adds ? _mm512_add_ps(sums[i][v], _mm512_maskz_loadu_ps(mask, to)) : sums[i][v]);
        }
}

WIDE INLINE void thin_panel(const float *a, count rows, count depth, const count a_row, const count a_step, const float *b,
                            count b_pitch, float *c, count c_pitch, __mmask16 last, int adds, const int vectors) {
    const int height = vectors == 3 ? 8 : 12;
    /* Down a block that is stored by column, few lines at a time keep their next entries in cache. */
    const count most = a_row == 1 ? 48 : 1024;
    for (count k = 0; k < depth; k += most, adds = 1) {
        const count part = depth - k < most ? depth - k : most;
        const float *from = a + k * a_step, *thin = b + k * b_pitch;
        count i = 0;
        for (; i + height <= rows; i += height)
            thin_tile(from + i * a_row, a_row, a_step, thin, b_pitch, c + i * c_pitch, c_pitch, part, last, adds, height, vectors);
        for (; i + 4 <= rows; i += 4)
            thin_tile(from + i * a_row, a_row, a_step, thin, b_pitch, c + i * c_pitch, c_pitch, part, last, adds, 4, vectors);
        for (; i < rows; i++)
            thin_tile(from + i * a_row, a_row, a_step, thin, b_pitch, c + i * c_pitch, c_pitch, part, last, adds, 1, vectors);
    }
}

/* c = a b, or with `adds` c += a b. BLAS first copies all of a, which for a thin b takes as long as the arithmetic. */
WIDE double thin_product_avx512(const float *a, count rows, count depth, count pitch, count by_column, const float *b,
                                count b_pitch, float *c, count c_pitch, count width, count adds) {
    for (count left = width, step; left > 0; left -= step, b += step, c += step) {
        step = left <= 48 ? left : left <= 64 ? 32 : 48;
        const __mmask16 last = 0xFFFF >> (-step & 15);
#define PANEL(vectors)                                                                                                 \
    (by_column ? thin_panel(a, rows, depth, 1, pitch, b, b_pitch, c, c_pitch, last, adds, vectors)                     \
               : thin_panel(a, rows, depth, pitch, 1, b, b_pitch, c, c_pitch, last, adds, vectors))
        step > 32 ? PANEL(3) : step > 16 ? PANEL(2) : PANEL(1);
    }
    return 0;
}

/* Bytes are packed in panels of 16 columns. In a panel, each 64 bytes hold four terms of each of those columns. */
enum { TERMS = 1024, PANEL_BYTES = 16 * TERMS };

BYTES static void pack(const uint8_t *a, count size, count terms, count column_step, count term_step, uint8_t *panels,
                       double *totals) {
    for (count j = 0; j < size; j++) {
        const uint8_t *from = a + j * column_step;
        uint8_t *to = panels + j / 16 * PANEL_BYTES + j % 16 * 4;
        count k = 0;
        uint32_t total = 0;
        for (; term_step == 1 && k + 4 <= terms; k += 4) memcpy(to + 16 * k, from + k, 4);
        for (; k < (terms + 3) / 4 * 4; k++) to[16 * (k & ~3) + (k & 3)] = k < terms ? from[k * term_step] : 0;
        if (term_step == 1)
            for (k = 0; k < terms; k++) total += from[k];
        else
            for (k = 0; k < terms; k++) total += to[16 * (k & ~3) + (k & 3)];
        totals[j] = total;
    }
}

/* 8 x 48 sums of unsigned bytes times signed ones, which are the unsigned ones less 128. */
BYTES INLINE void byte_tile(const uint8_t *own, const uint8_t *others, count terms, int32_t *out) {
    __m512i sums[8][3];
    UNROLLED for (int i = 0; i < 8; i++)
        UNROLLED for (int v = 0; v < 3; v++) sums[i][v] = _mm512_setzero_si512();
    for (count k = 0; k < terms; k += 4, own += 64, others += 64) {
        __m512i row[3];
        UNROLLED for (int v = 0; v < 3; v++)
            row[v] = _mm512_xor_si512(_mm512_loadu_si512(others + v * PANEL_BYTES), _mm512_set1_epi8(-128));
        UNROLLED for (int i = 0; i < 8; i++) {
            const __m512i factor = _mm512_broadcastd_epi32(_mm_loadu_si32(own + 4 * i));
            /* The intrinsic makes compilers copy each sum to another register and back. */
            UNROLLED for (int v = 0; v < 3; v++) __asm__("vpdpbusd %2, %1, %0" : "+v"(sums[i][v]) : "v"(factor), "v"(row[v]));
        }
    }
    UNROLLED for (int i = 0; i < 8; i++)
        UNROLLED for (int v = 0; v < 3; v++) _mm512_storeu_si512(out + 48 * i + 16 * v, sums[i][v]);
}

/* Adds the upper triangle of a' a, exactly. `panels` has TERMS bytes for each column, with their count rounded up to
   a multiple of 48, and `totals` a number for each. */
BYTES double add_byte_gram_avx512(const uint8_t *a, count length, count size, count term_step, count column_step,
                                  uint8_t *panels, double *totals, double *gram) {
    int32_t tile[8 * 48];
    for (count start = 0; start < length; start += TERMS) {
        const count terms = length - start < TERMS ? length - start : TERMS;
        pack(a + start * term_step, size, terms, column_step, term_step, panels, totals);
        for (count j = 0; j < size; j += 48) {
            const count width = size - j < 48 ? size - j : 48;
            for (count i = 0; i < j + width; i += 8) {
                byte_tile(panels + i / 16 * PANEL_BYTES + i % 16 * 4, panels + j / 16 * PANEL_BYTES, terms, tile);
                for (count r = 0; r < 8 && i + r < size; r++) {
                    const double offset = 128 * totals[i + r];
                    double *to = gram + (i + r) * size + j;
                    __builtin_prefetch(to + 8 * size, 1);
                    SIMD()
                    for (count c = 0; c < width; c++) to[c] += tile[48 * r + c] + offset;
                }
            }
        }
    }
    return 0;
}
#else
double has_thin_product_avx512(void) { return 0; }
double has_byte_gram_avx512(void) { return 0; }
#endif
