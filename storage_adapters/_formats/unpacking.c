/* Loops of the readers. unpacking.py has their NumPy twins. */
#include "native.h"

/* `table` has the four values of each byte. */
LOOP unpack_calls(const uint8_t *packed, count lines, count pitch, count length, const float *table, float *out) {
    for (count i = 0; i < lines; i++, packed += pitch, out += length) {
        for (count j = 0; j < length / 4; j++) memcpy(out + 4 * j, table + 4 * packed[j], 4 * sizeof(float));
        if (length % 4) memcpy(out + length / 4 * 4, table + 4 * packed[length / 4], length % 4 * sizeof(float));
    }
    return 0;
}

/* 0 if the indices rise within each row, 1 if they do not, and 2 if one is out of range. */
LOOP index_faults(const int32_t *pointers, const int32_t *indices, count rows, count width) {
    const count size = pointers[rows];
    uint32_t largest = size ? (uint32_t)indices[0] : 0;
    int32_t falls = 0;
    SIMD(reduction(max : largest) reduction(+ : falls))
    for (count k = 1; k < size; k++) {
        largest = (uint32_t)indices[k] > largest ? (uint32_t)indices[k] : largest;
        falls += indices[k] <= indices[k - 1];
    }
    for (count i = 1; i < rows; i++) {
        const count k = pointers[i];
        if (k > 0 && k < pointers[i + 1]) falls -= indices[k] <= indices[k - 1];
    }
    return size && largest >= width ? 2 : falls != 0;
}

/* Keeps the entries, of four bytes each, whose column has a new number that is not negative. The output has room for
   one more entry than the input, so that the loop need not branch. Returns the count of entries kept. */
LOOP keep_columns(const int32_t *pointers, const int32_t *indices, const uint32_t *data, count rows,
                  const int32_t *numbers, int32_t *new_pointers, int32_t *new_indices, uint32_t *new_data) {
    count kept = new_pointers[0] = 0;
    for (count i = 0; i < rows; i++) {
        for (count k = pointers[i], stop = pointers[i + 1]; k < stop; k++) {
            const int32_t number = new_indices[kept] = numbers[indices[k]];
            new_data[kept] = data[k];
            kept += number >= 0;
        }
        new_pointers[i + 1] = kept;
    }
    return kept;
}
