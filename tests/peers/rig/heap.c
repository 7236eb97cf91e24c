// Counts the bytes and blocks that a process has allocated and not freed, in the file HEAP_COUNTS.
// It is preloaded, and passes each call on to glibc, so the heap itself is as it would be without it.

#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <malloc.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

void *__libc_malloc(size_t size);
void *__libc_calloc(size_t count, size_t size);
void *__libc_realloc(void *block, size_t size);
void *__libc_memalign(size_t alignment, size_t size);
void __libc_free(void *block);

struct counts {
    _Atomic int64_t bytes;
    _Atomic int64_t blocks;
};

// Other libraries allocate before the file is open.
static struct counts early;
static struct counts *counts = &early;

__attribute__((constructor)) static void open_counts(void) {
    int file = open(getenv("HEAP_COUNTS"), O_RDWR);
    struct counts *shared = mmap(NULL, sizeof early, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    if (shared == MAP_FAILED) abort();
    close(file);
    shared->bytes = early.bytes;
    shared->blocks = early.blocks;
    counts = shared;
}

static void *count(void *block, int sign) {
    if (block) {
        counts->bytes += sign * (int64_t)malloc_usable_size(block);
        counts->blocks += sign;
    }
    return block;
}

void *malloc(size_t size) { return count(__libc_malloc(size), 1); }

void *calloc(size_t number, size_t size) { return count(__libc_calloc(number, size), 1); }

void *memalign(size_t alignment, size_t size) { return count(__libc_memalign(alignment, size), 1); }

void *aligned_alloc(size_t alignment, size_t size) { return memalign(alignment, size); }

int posix_memalign(void **block, size_t alignment, size_t size) {
    *block = memalign(alignment, size);
    return *block ? 0 : ENOMEM;
}

// The old block is counted until the new one is, so that a reader never sees too little.
void *realloc(void *old, size_t size) {
    if (!old) return malloc(size);
    int64_t old_bytes = malloc_usable_size(old);
    void *block = count(__libc_realloc(old, size), 1);
    if (block || !size) {
        counts->bytes -= old_bytes;
        counts->blocks -= 1;
    }
    return block;
}

void free(void *block) { __libc_free(count(block, -1)); }
