/* Loops over blocks of compressed sparse rows, whose indices are in range and rise. sparse.py has their NumPy twins. */
#include "native.h"

enum { AHEAD = 8 }; /* entries, for which the rows of the thin matrices are fetched early */
enum { WIDEST = 112, PANEL_ROWS = 256 };

typedef double Four __attribute__((vector_size(32), aligned(8)));
typedef int64_t FourMasks __attribute__((vector_size(32)));
#define ONE_IN_LAST ((FourMasks)(Four){0, 0, 0, 1})

#define VISIT(name, label, width)                                                                                      \
    label:                                                                                                             \
    if (panel) by_panels_##name(pointers, indices, data, rows, xs, x_pitch, y + c, y_pitch, zs, z_pitch, panel, width);\
    else visit_##name(pointers, indices, data, rows, xs, x_pitch, y + c, y_pitch, zs, z_pitch, width);                 \
    break;

#define SPARSE_LOOPS(name, Real)                                                                                       \
    /* `width` is a constant where this is inlined, so that a row of y stays in registers. */                          \
    INLINE void visit_##name(const int32_t *pointers, const int32_t *indices, const Real *data, count rows,            \
                             const Real *x, count x_pitch, Real *y, count y_pitch, Real *z, count z_pitch,             \
                             const count width) {                                                                      \
        const count last = pointers[rows] - 1, line = 64 / sizeof(Real);                                               \
        for (count i = 0; i < rows; i++, y += y_pitch) {                                                               \
            Real row[WIDEST];                                                                                          \
            for (count c = 0; c < width; c++) row[c] = y[c];                                                           \
            for (count k = pointers[i]; x && k < pointers[i + 1]; k++) {                                               \
                const Real *from = x + indices[k] * x_pitch, value = data[k];                                          \
                const count soon = indices[k + AHEAD < last ? k + AHEAD : last];                                       \
                for (count c = 0; c < width; c += line) __builtin_prefetch(x + soon * x_pitch + c);                    \
                SIMD()                                                                                                 \
                for (count c = 0; c < width; c++) row[c] += value * from[c];                                           \
            }                                                                                                          \
            for (count c = 0; x && c < width; c++) y[c] = row[c];                                                      \
            for (count k = pointers[i]; z && k < pointers[i + 1]; k++) {                                               \
                Real *to = z + indices[k] * z_pitch;                                                                   \
                const Real value = data[k];                                                                            \
                const count soon = indices[k + AHEAD < last ? k + AHEAD : last];                                       \
                for (count c = 0; c < width; c += line) __builtin_prefetch(z + soon * z_pitch + c, 1);                 \
                SIMD()                                                                                                 \
                for (count c = 0; c < width; c++) to[c] += value * row[c];                                             \
            }                                                                                                          \
        }                                                                                                              \
    }                                                                                                                  \
                                                                                                                       \
    /* One product of a few rows, `panel` columns at a time, so that those rows of the thin matrix stay in cache. */   \
    INLINE void sweep_##name(const int32_t *pointers, const int32_t *indices, const Real *data, count rows, Real *thin,\
                             count pitch, Real *y, count y_pitch, count panel, const count width, const int back) {    \
        int32_t next[PANEL_ROWS];                                                                                      \
        memcpy(next, pointers, rows * sizeof(int32_t));                                                                \
        for (count end = panel, left = pointers[rows] - pointers[0]; left; end += panel)                               \
            for (count i = 0; i < rows; i++) {                                                                         \
                const count stop = pointers[i + 1];                                                                    \
                count k = next[i];                                                                                     \
                if (k == stop || indices[k] >= end) continue;                                                          \
                Real row[WIDEST];                                                                                      \
                for (count c = 0; c < width; c++) row[c] = y[i * y_pitch + c];                                         \
                for (; k < stop && indices[k] < end; k++) {                                                            \
                    Real *other = thin + indices[k] * pitch;                                                           \
                    const Real value = data[k];                                                                        \
                    SIMD()                                                                                             \
                    for (count c = 0; c < width; c++)                                                                  \
                        if (back) other[c] += value * row[c];                                                          \
                        else row[c] += value * other[c];                                                               \
                }                                                                                                      \
                for (count c = 0; !back && c < width; c++) y[i * y_pitch + c] = row[c];                                \
                left -= k - next[i];                                                                                   \
                next[i] = k;                                                                                           \
            }                                                                                                          \
    }                                                                                                                  \
                                                                                                                       \
    INLINE void by_panels_##name(const int32_t *pointers, const int32_t *indices, const Real *data, count rows,        \
                                 const Real *x, count x_pitch, Real *y, count y_pitch, Real *z, count z_pitch,         \
                                 count panel, const count width) {                                                     \
        for (; rows > 0; rows -= PANEL_ROWS, pointers += PANEL_ROWS, y += PANEL_ROWS * y_pitch) {                      \
            const count some = rows < PANEL_ROWS ? rows : PANEL_ROWS;                                                  \
            if (x) sweep_##name(pointers, indices, data, some, (Real *)x, x_pitch, y, y_pitch, panel, width, 0);       \
            if (z) sweep_##name(pointers, indices, data, some, z, z_pitch, y, y_pitch, panel, width, 1);               \
        }                                                                                                              \
    }                                                                                                                  \
                                                                                                                       \
    /* y += A x, and then z += A' y. Either x or z may be null. With no `panel`, each row of A is visited once. */     \
    LOOP products_##name(const int32_t *pointers, const int32_t *indices, const Real *data, count rows, const Real *x, \
                         count x_pitch, Real *y, count y_pitch, Real *z, count z_pitch, count width, count panel) {    \
        for (count c = 0, step; c < width; c += step) {                                                                \
            const Real *xs = x ? x + c : x;                                                                            \
            Real *zs = z ? z + c : z;                                                                                  \
            step = width - c < 96 || width - c == 112 ? width - c : 96;                                                \
            switch (step) {                                                                                            \
                VISIT(name, case 16, 16)                                                                               \
                VISIT(name, case 32, 32)                                                                               \
                VISIT(name, case 48, 48)                                                                               \
                VISIT(name, case 64, 64)                                                                               \
                VISIT(name, case 80, 80)                                                                               \
                VISIT(name, case 96, 96)                                                                               \
                VISIT(name, case 112, 112)                                                                             \
                VISIT(name, default, step)                                                                             \
            }                                                                                                          \
        }                                                                                                              \
        return 0;                                                                                                      \
    }                                                                                                                  \
                                                                                                                       \
    INLINE double total_##name(const Real *data, count start, count stop) {                                            \
        double total = 0;                                                                                              \
        SIMD(reduction(+ : total))                                                                                     \
        for (count k = start; k < stop; k++) total += data[k];                                                         \
        return total;                                                                                                  \
    }                                                                                                                  \
                                                                                                                       \
    /* Each row's total; and for each group and column, four numbers: one that is left alone, the sum of its values    \
       or of their shares of those totals, the sum of their squares, and the count of those that are not 0. */         \
    LOOP sums_##name(const int32_t *pointers, const int32_t *indices, const Real *data, count rows,                    \
                     const int32_t *groups, count width, count of_shares, double *totals, double *sums) {              \
        for (count i = 0; i < rows; i++) {                                                                             \
            const double total = totals[i] = total_##name(data, pointers[i], pointers[i + 1]);                         \
            const double factor = of_shares && total > 0 ? 1 / total : 1;                                              \
            if (groups[i] < 0) continue;                                                                               \
            Four *of_group = (Four *)sums + groups[i] * width;                                                         \
            for (count k = pointers[i], stop = pointers[i + 1]; k < stop; k++) {                                       \
                const double share = data[k] * factor;                                                                 \
                Four *own = of_group + indices[k];                                                                     \
                const Four same = {share, share, share, share}, counted = (Four)((same != 0) & ONE_IN_LAST);           \
                *own += same * (same * (Four){0, 0, 1, 0} + (Four){0, 1, 0, 0}) + counted;                             \
            }                                                                                                          \
        }                                                                                                              \
        return 0;                                                                                                      \
    }                                                                                                                  \
                                                                                                                       \
    /* Scales each row to *wanted, and keeps the columns whose new number is not negative. The output has room for     \
       one more entry than the input, so that the loop need not branch. Returns the count of entries kept. */          \
    LOOP normalise_##name(const int32_t *pointers, const int32_t *indices, const Real *data, count rows,               \
                          const int32_t *numbers, const double *wanted, double *totals, int32_t *new_pointers,         \
                          int32_t *new_indices, Real *new_data) {                                                      \
        count kept = new_pointers[0] = 0;                                                                              \
        for (count i = 0; i < rows; i++) {                                                                             \
            const double total = totals[i] = total_##name(data, pointers[i], pointers[i + 1]);                         \
            const Real factor = total > 0 ? *wanted / total : 1;                                                       \
            for (count k = pointers[i], stop = pointers[i + 1]; k < stop; k++) {                                       \
                const int32_t number = new_indices[kept] = numbers[indices[k]];                                        \
                new_data[kept] = data[k] * factor;                                                                     \
                kept += number >= 0;                                                                                   \
            }                                                                                                          \
            new_pointers[i + 1] = kept;                                                                                \
        }                                                                                                              \
        return kept;                                                                                                   \
    }

SPARSE_LOOPS(float32, float)
SPARSE_LOOPS(float64, double)

/* Adds the upper triangle of A' A. It goes column by column, so that the row of the sum being added to stays in the
   nearest cache. `ends` has a zero for each column and one more, and `places` two numbers for each entry. */
LOOP add_gram(const int32_t *pointers, const int32_t *indices, const double *data, count rows, count width,
              int32_t *ends, int32_t *places, double *gram) {
    for (count k = pointers[0]; k < pointers[rows]; k++) ends[indices[k] + 1]++;
    for (count j = 0; j < width; j++) ends[j + 1] += ends[j];
    for (count i = 0; i < rows; i++)
        for (count k = pointers[i]; k < pointers[i + 1]; k++) {
            const count place = ends[indices[k]]++;
            places[2 * place] = k;
            places[2 * place + 1] = pointers[i + 1];
        }
    for (count j = 0, place = 0; j < width; j++, gram += width) {
        if (j + 1 < width && ends[j + 1] - ends[j] > AHEAD) /* the next row, since its turns come in no order */
            for (count c = j + 1; c < width; c += 8) __builtin_prefetch(gram + width + c, 1);
        for (; place < ends[j]; place++) {
            const count first = places[2 * place], stop = places[2 * place + 1];
            const double value = data[first];
            if (place + 2 < ends[width - 1]) {
                __builtin_prefetch(data + places[2 * place + 4]);
                __builtin_prefetch(indices + places[2 * place + 4]);
            }
#pragma GCC unroll 4
            for (count k = first; k < stop; k++) gram[indices[k]] += value * data[k];
        }
    }
    return 0;
}
