/* What the scheduler and the generated instructions share. A register is 32 lanes of u32, or of u64. */
#include <setjmp.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

typedef uint8_t u8;   typedef int8_t s8;
typedef uint16_t u16; typedef int16_t s16; typedef _Float16 f16;
typedef uint32_t u32; typedef int32_t s32; typedef float f32;
typedef uint64_t u64; typedef int64_t s64; typedef double f64;
typedef unsigned __int128 u128; typedef __int128 s128;

enum { PLAIN, COLLECTIVE, BRANCH, BARRIER };
enum { OUTSIDE = 1, MISALIGNED, OUTSIDE_SHARED, DIVERGED, RACE, TOO_DEEP, THREAD_RACE, BLOCK_RACE };
enum { ALL = 0xFFFFFFFFu, SLOT = 128, DEPTH = 64, COPIES = 4096, SECTORS = 4096 };

typedef struct Machine Machine;
typedef struct Warp Warp;
typedef struct Op Op;

struct Op { /* as `kernel.OP` */
    void (*run)(Machine *, Warp *, Op *, u32 mask);
    s32 kind, guard, negated, offset, second_offset, target, meeting, results, count, issue, latency, hint;
    s32 at[16]; /* of its operands among the registers, results first */
};

typedef struct { u32 address, size, group; u8 data[16]; } Copy;
typedef struct { s32 pc, meeting; u32 mask; } Path;
typedef struct { u32 now, fence, pending, *ready; } Clock;

struct Warp {
    u8 *registers;
    s32 number, depth, copies, groups;
    Path paths[DEPTH];
    Clock clocks[2]; /* with instructions free to move between branches and barriers, and in PTX's order */
    Copy copy[COPIES];
};

typedef struct { /* as `kernel.Counts` */
    u64 instructions, issued, loaded, stored, lines, missed, fast_sum, fast_most, slow_sum, slow_most;
} Counts;

typedef struct { /* as `kernel._Launch` */
    Op *ops;
    u8 *registers;
    const u64 *spans; /* start and end of each piece of memory that it may touch, in order */
    u64 *executed;    /* for each instruction */
    s64 length, register_bytes, span_count, warps, shared_bytes, grid[3], reverse, races, profile, stride;
    void (*watch_shared)(Machine *, Warp *, Op *, u32 address, u32 size, const u8 *stored);
    void (*watch_global)(Machine *, Op *, u32 thread, u64 address, u32 size, const u8 *stored);
    s64 fault_at, fault_block;
    u64 fault_address;
    Counts counts;
} Launch;

/* Who last touched a byte of global memory in this launch. An epoch lasts from one barrier to the next. */
typedef struct { u32 written, first_read, last_read; u16 writer, reader; } Marks;
enum { PAGE_BITS = 10, PAGE_BUCKETS = 1 << 14, SEVERAL = 0xFFFF };
typedef struct Page { u64 number; struct Page *next; Marks marks[1 << PAGE_BITS]; } Page;

struct Machine {
    Launch *launch;
    u8 *shared;
    u32 epoch, *writer, *reader; /* for each shared byte: the epoch, and below it the warp */
    u32 block_epoch;             /* the first epoch of this block */
    Page *pages[PAGE_BUCKETS];
    u64 sectors[SECTORS], lines[32];
    s32 line_count, cold;
    jmp_buf failed;
};

#define R(type, k) ((type *)(w->registers + op->at[k]))
#define EACH(k, count) for (int k = 0; k < (count); k++)
#define LANES EACH(l, 32)
#define ACTIVE for (u32 rest = mask, l; rest && (l = __builtin_ctz(rest), 1); rest &= rest - 1)
#define PUT(to, from) do { if (mask == ALL) LANES (to)[l] = from[l]; else ACTIVE (to)[l] = from[l]; } while (0)
#define CAST(to, from, value) (((union { from a; to b; }){ .a = (value) }).b)
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))

static inline _Noreturn void fail(Machine *m, Op *op, int fault, u64 address) {
    m->launch->fault_at = op - m->launch->ops, m->launch->fault_address = address;
    longjmp(m->failed, fault);
}

static inline void count_access(Machine *m, u64 address, u32 size, int store) {
    Counts *counts = &m->launch->counts;
    *(store ? &counts->stored : &counts->loaded) += size;
    int k = m->line_count;
    while (k && m->lines[k - 1] != address >> 7) k--;
    if (!k) m->lines[m->line_count++] = address >> 7;
    u64 *tag = &m->sectors[(address >> 5) % SECTORS];
    if (!store && *tag != address >> 5) *tag = address >> 5, m->cold = 1, counts->missed += 32;
}

/* What a memory instruction needs for each lane, where the compiler can keep it in registers. */
typedef struct { u64 start, end, shared_bytes; u8 *shared; s64 offset, races, profile; } View;

static inline View view_of(Machine *m, Op *op) {
    Launch *own = m->launch;
    const u64 *span = own->spans + 2 * (op->hint < own->span_count ? op->hint : 0);
    return (View){span[0], span[1], own->shared_bytes, m->shared, op->offset, own->races, own->profile};
}

/* In these two, `stored` is NULL for a load. */
static inline u8 *global_at(Machine *m, Op *op, View *v, u32 thread, u64 address, u32 size, u32 alignment,
                            const u8 *stored) {
    if (address & (alignment - 1)) fail(m, op, MISALIGNED, address);
    for (int k = 0; __builtin_expect(address < v->start || address >= v->end || size > v->end - address, 0); k++) {
        if (k == m->launch->span_count) fail(m, op, OUTSIDE, address);
        op->hint = k, v->start = m->launch->spans[2 * k], v->end = m->launch->spans[2 * k + 1];
    }
    if (v->profile) count_access(m, address, size, stored != NULL);
    if (v->races) m->launch->watch_global(m, op, thread, address, size, stored);
    return (u8 *)address;
}

static inline u8 *shared_at(Machine *m, Warp *w, Op *op, View *v, u32 address, u32 size, const u8 *stored) {
    if (address & (size - 1)) fail(m, op, MISALIGNED, address);
    if ((u64)address + size > v->shared_bytes) fail(m, op, OUTSIDE_SHARED, address);
    if (v->races) m->launch->watch_shared(m, w, op, address, size, stored);
    return v->shared + address;
}

/* to[l] = from[lane[l]] */
static inline void permute(u32 *to, const u32 *from, const u32 *lane) {
    typedef u32 Part __attribute__((vector_size(32), aligned(4)));
    const Part *f = (const Part *)from;
    EACH(k, 4) {
        Part j = ((const Part *)lane)[k], upper = (Part)(j >= 16);
        ((Part *)to)[k] = (__builtin_shuffle(f[0], f[1], j) & ~upper) | (__builtin_shuffle(f[2], f[3], j) & upper);
    }
}

/* A copy lands as late as it may: when its group is waited for. */
static inline void land_copies(Machine *m, Warp *w, Op *op, s32 groups) {
    int kept = 0;
    View v = view_of(m, op);
    for (Copy *c = w->copy; c < w->copy + w->copies; c++)
        if ((s32)c->group < groups) memcpy(shared_at(m, w, op, &v, c->address, c->size, c->data), c->data, c->size);
        else w->copy[kept++] = *c;
    w->copies = kept;
}

static inline u64 field_of(u64 a, u32 start, u32 length, u32 bits, int is_signed) {
    if (!length) return 0;
    u32 inside = start >= bits ? 0 : MIN(length, bits - start);
    u64 low = inside >= 64 ? ~0ull : (1ull << inside) - 1;
    u64 sign = is_signed ? -(a >> MIN(start + length - 1, bits - 1) & 1) : 0;
    return (a >> (start & 63) & low) | (sign & ~low);
}

static inline u64 with_field(u64 a, u64 b, u32 start, u32 length) {
    u64 place = start >= 64 ? 0 : (length >= 64 ? ~0ull : (1ull << length) - 1) << start;
    return (b & ~place) | (a << (start & 63) & place);
}

static inline u32 permuted_byte(u32 a, u32 b, u32 choice) {
    u32 byte = (choice & 4 ? b : a) >> 8 * (choice & 3) & 255;
    return choice & 8 ? (byte >> 7) * 255 : byte;
}
