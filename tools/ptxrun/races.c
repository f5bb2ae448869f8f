/* The race checks. A store that changes nothing races with nobody. */
#include "machine.h"

/* In shared memory, two warps race if they meet between barriers. */
static void watch_shared(Machine *m, Warp *w, Op *op, u32 address, u32 size, const u8 *stored) {
    for (u32 k = address, own = m->epoch << 8 | w->number; k < address + size; k++) {
        int written = m->writer[k] >> 8 == m->epoch && m->writer[k] != own;
        int read = m->reader[k] >> 8 == m->epoch && m->reader[k] != own;
        if (stored ? (written || read) && stored[k - address] != m->shared[k] : written) fail(m, op, RACE, k);
        if (stored) m->writer[k] = own;
        else m->reader[k] = read ? own | 255 : own;
    }
}

static Marks *marks_of(Machine *m, u64 address) {
    u64 number = address >> PAGE_BITS;
    Page **bucket = &m->pages[number % PAGE_BUCKETS], *page = *bucket;
    while (page && page->number != number) page = page->next;
    if (!page) page = calloc(1, sizeof *page), page->number = number, page->next = *bucket, *bucket = page;
    return &page->marks[address & ((1 << PAGE_BITS) - 1)];
}

/* In global memory, two blocks race if they meet at all, and two threads of a block if they meet between barriers.
   An access is aligned to its size, so it stays within a page. */
static void watch_global(Machine *m, Op *op, u32 thread, u64 address, u32 size, const u8 *stored) {
    Marks *marks = marks_of(m, address);
    for (u32 k = 0; k < size; k++, marks++) {
        int by_block = marks->written && marks->written < m->block_epoch;
        int by_thread = marks->written == m->epoch && marks->writer != thread;
        if (stored) {
            by_block |= marks->first_read && marks->first_read < m->block_epoch;
            by_thread |= marks->last_read == m->epoch && marks->reader != thread;
        }
        if (!stored || stored[k] != ((u8 *)address)[k]) {
            if (by_block) fail(m, op, BLOCK_RACE, address + k);
            if (by_thread) fail(m, op, THREAD_RACE, address + k);
        }
        if (stored) {
            marks->writer = marks->written == m->epoch && marks->writer != thread ? SEVERAL : thread;
            if (!marks->written || marks->written >= m->block_epoch) marks->written = m->epoch;
        } else {
            marks->reader = marks->last_read == m->epoch && marks->reader != thread ? SEVERAL : thread;
            marks->last_read = m->epoch;
            if (!marks->first_read) marks->first_read = m->epoch;
        }
    }
}

static void forget_marks(Machine *m) {
    EACH(k, PAGE_BUCKETS)
        for (Page *page = m->pages[k], *next; page; page = next) next = page->next, free(page);
}
