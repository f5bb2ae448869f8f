/* Runs a launch: block after block, and in a block each warp alone from one barrier to the next. */
#include <immintrin.h>

#include "races.c"

enum { L2_LATENCY = 230, BRANCH_LATENCY = 10, BARRIER_LATENCY = 25, SCHEDULERS = 4, BLOCK_SLOT = 0 };

static inline u32 lanes_set(const u8 *predicate) {
    u32 mask = 0;
    for (int k = 0; k < 4; k++) {
        __m256i part = _mm256_slli_epi32(_mm256_loadu_si256((const __m256i *)predicate + k), 31);
        mask |= (u32)_mm256_movemask_ps(_mm256_castsi256_ps(part)) << 8 * k;
    }
    return mask;
}

/* A model, not a measurement: when would each result be ready, if the block had a multiprocessor to itself? */
static void account(Machine *m, Warp *w, Op *op) {
    Launch *launch = m->launch;
    u32 latency = (m->cold ? L2_LATENCY : op->latency) + m->line_count;
    u32 issue = op->issue * ((launch->warps + SCHEDULERS - 1) / SCHEDULERS);
    launch->executed[op - launch->ops]++;
    launch->counts.issued += op->issue, launch->counts.lines += m->line_count;
    m->cold = m->line_count = 0;
    for (int ordered = 0; ordered < 2; ordered++) {
        Clock *c = &w->clocks[ordered];
        u32 start = ordered ? c->now : c->fence;
        if (op->guard >= 0) start = MAX(start, c->ready[op->guard / SLOT]);
        for (int k = op->results; k < op->count; k++) start = MAX(start, c->ready[op->at[k] / SLOT]);
        if (ordered && issue) c->now = start;
        c->now += issue;
        for (int k = 0; k < op->results; k++) c->ready[op->at[k] / SLOT] = start + latency;
        if (!op->results) c->pending = MAX(c->pending, start);
        if (op->kind == BRANCH) c->fence = c->now = MAX(c->now, start) + BRANCH_LATENCY;
    }
}

/* Returns whether it stopped at a barrier. Lanes that part meet again at the branch's post-dominator. */
static int run_warp(Machine *m, Warp *w) {
    Launch *launch = m->launch;
    while (w->depth >= 0) {
        Path *path = &w->paths[w->depth];
        if (path->pc == path->meeting) { w->depth--; continue; }
        Op *op = &launch->ops[path->pc++];
        u32 mask = path->mask;
        if (op->guard >= 0) mask &= lanes_set(w->registers + op->guard) ^ -(u32)op->negated;
        if (mask && mask != ALL && (op->kind == COLLECTIVE || op->kind == BARRIER)) fail(m, op, DIVERGED, mask);
        if (mask && op->run) op->run(m, w, op, mask);
        launch->counts.instructions++;
        if (launch->profile) account(m, w, op);
        if (op->kind == BARRIER && mask) return 1;
        if (op->kind != BRANCH || !mask) continue;
        if (mask == path->mask) { path->pc = op->target; continue; }
        if (w->depth + 2 >= DEPTH) fail(m, op, TOO_DEEP, 0);
        path[1] = (Path){path->pc, op->meeting, path->mask & ~mask};
        path[2] = (Path){op->target, op->meeting, mask};
        path->pc = op->meeting, w->depth += 2;
    }
    return 0;
}

static u32 align_clocks(Warp *warps, int count, int ordered) {
    u32 last = 0;
    EACH(k, count) last = MAX(last, MAX(warps[k].clocks[ordered].now, warps[k].clocks[ordered].pending));
    EACH(k, count) warps[k].clocks[ordered].now = warps[k].clocks[ordered].fence = last + BARRIER_LATENCY;
    return last;
}

static s32 place_of(Warp *w) { return w->depth < 0 ? -1 : w->paths[w->depth].pc; }

static void run_block(Machine *m, Warp *warps, s64 block) {
    Launch *launch = m->launch;
    s64 *grid = launch->grid, place[3] = {block % grid[0], block / grid[0] % grid[1], block / grid[0] / grid[1]};
    u32 fast = 0, slow = 0;
    m->block_epoch = m->epoch + 1;
    memset(m->shared, 0xA5, launch->shared_bytes);
    if (launch->profile) memset(m->sectors, 0, sizeof m->sectors);
    for (Warp *w = warps; w < warps + launch->warps; w++) {
        w->depth = w->copies = w->groups = 0, w->paths[0] = (Path){0, launch->length, ALL};
        for (int k = 0; k < 3; k++) LANES ((u32 *)w->registers)[32 * (BLOCK_SLOT + k) + l] = place[k];
        for (Clock *c = w->clocks; launch->profile && c < w->clocks + 2; c++)
            c->now = c->fence = c->pending = 0, memset(c->ready, 0, launch->register_bytes / SLOT * sizeof(u32));
    }
    for (int waiting = 1; waiting;) {
        waiting = 0, m->epoch++;
        if (launch->races && m->epoch > 0xFFFFFF) fail(m, launch->ops, TOO_DEEP, 0); /* a shared byte's mark has 24 bits */
        EACH(k, launch->warps) waiting += run_warp(m, &warps[launch->reverse ? launch->warps - 1 - k : k]);
        for (int k = 0; waiting && k < launch->warps; k++) /* all must wait at the same barrier */
            if (place_of(&warps[k]) != place_of(warps)) fail(m, launch->ops, DIVERGED, k);
        if (launch->profile) fast = align_clocks(warps, launch->warps, 0), slow = align_clocks(warps, launch->warps, 1);
    }
    Counts *counts = &launch->counts;
    counts->fast_sum += fast, counts->fast_most = MAX(counts->fast_most, fast);
    counts->slow_sum += slow, counts->slow_most = MAX(counts->slow_most, slow);
}

/* Returns 0, or a fault. */
int run(Launch *launch) {
    s64 slots = launch->register_bytes / SLOT, blocks = launch->grid[0] * launch->grid[1] * launch->grid[2];
    Machine *m = calloc(1, sizeof *m);
    Warp *warps = malloc(launch->warps * sizeof *warps);
    u32 *ready = malloc(2 * launch->warps * slots * sizeof *ready);
    m->launch = launch, m->shared = malloc(launch->shared_bytes + 1);
    m->writer = calloc(2 * launch->shared_bytes + 1, sizeof(u32)), m->reader = m->writer + launch->shared_bytes;
    for (int k = 0; k < launch->warps; k++) {
        warps[k].number = k, warps[k].registers = launch->registers + k * launch->register_bytes;
        for (int j = 0; j < 2; j++) warps[k].clocks[j].ready = ready + (2 * k + j) * slots;
    }
    launch->watch_shared = watch_shared, launch->watch_global = watch_global;
    int fault = setjmp(m->failed);
    for (s64 k = 0; !fault && k < blocks; k += launch->stride)
        run_block(m, warps, launch->fault_block = launch->reverse ? blocks - 1 - k : k);
    forget_marks(m);
    free(m->writer), free(m->shared), free(ready), free(warps), free(m);
    return fault;
}
