/* Reads a batch of small files in one call. FolderStore's plain way is its twin, and takes whatever is unusual. */
#define _GNU_SOURCE
#include "native.h"

#ifdef __linux__
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

/* Each path ends in a zero byte, and each file has `room` bytes of `out`. Its size is set only if it was read whole,
   and is no newer than `latest`, in nanoseconds. */
double read_files(const char *paths, count files, count latest, count room, char *out, count *sizes, int32_t *opened) {
    for (count i = 0; i < files; i++, paths += strlen(paths) + 1)
        if ((opened[i] = open(paths, O_RDONLY | O_CLOEXEC | O_NONBLOCK)) >= 0)
            posix_fadvise(opened[i], 0, room, POSIX_FADV_WILLNEED);
    for (count i = 0; i < files; i++) {
        struct stat status;
        if (opened[i] < 0) continue;
        const int suits = !fstat(opened[i], &status) && S_ISREG(status.st_mode) && status.st_size <= room &&
                          status.st_mtim.tv_sec * (count)1000000000 + status.st_mtim.tv_nsec <= latest;
        if (suits && pread(opened[i], out + i * room, status.st_size, 0) == status.st_size) sizes[i] = status.st_size;
        close(opened[i]);
    }
    return 0;
}
#else
double read_files(void) { return 0; }
#endif
