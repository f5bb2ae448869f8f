"""What each PTX instruction does to a warp, as C. An opcode that no rule matches whole is an error."""

import functools
import re
from collections.abc import Callable
from typing import NamedTuple

from ptxrun.parse import Unsupported

PLAIN, COLLECTIVE, BRANCH, BARRIER = range(4)
Shape = tuple[int, ...]  # how many names each operand has


class Meaning(NamedTuple):
    """In `body`, `$k` is operand k's lanes. `issue` and `latency` are cycles on Ampere, for the cost model alone."""

    types: list[str]  # of its operands, flattened, results first
    results: int
    body: str
    kind: int = PLAIN
    issue: int = 1
    latency: int = 5


_RULES: list[tuple[re.Pattern[str], Callable[..., Meaning]]] = []
_INT, _BITS, _FLOAT, _ANY = r"([us](?:16|32|64))", r"(b(?:16|32|64))", r"(f32|f64)", r"([busf](?:8|16|32|64))"
_THREAD = "32 * w->number + l"
_HINTS = r"(?:\.(?:ca|cg|nc|L1::evict_\w+|L2::\d+B))*"


@functools.cache
def meaning_of(opcode: str, shape: Shape) -> Meaning:
    for pattern, define in _RULES:
        if match := pattern.fullmatch(opcode):
            meaning = define(shape, *match.groups())
            if len(meaning.types) == sum(shape):
                return meaning
    raise Unsupported(f"{opcode} with operands {shape}")


def _rule(pattern: str) -> Callable[[Callable[..., Meaning]], None]:
    return lambda define: _RULES.append((re.compile(pattern), define))


def bits(kind: str) -> int:
    return 1 if kind == "pred" else int(kind[1:])


def _c(kind: str) -> str:
    return "u32" if kind == "pred" else kind.replace("b", "u")


def _read(kind: str, lane: str) -> str:
    return f"CAST({kind}, u{bits(kind)}, {lane})" if kind[0] == "f" else f"({_c(kind)}){lane}"


def _written(kind: str, value: str) -> str:
    """C widens it to the register by its sign, as PTX does."""
    if kind == "pred":
        return f"({value}) & 1"
    return f"CAST(u{bits(kind)}, {kind}, {value})" if kind[0] == "f" else f"({_c(kind)})({value})"


def _each(result: str, sources: list[str], value: str, issue: int | None = None, latency: int | None = None) -> Meaning:
    """Each lane's result is `value`, of its own a, b, c and d."""
    reads = "".join(f"{_c(kind)} {'abcd'[k]} = {_read(kind, f'${k + 1}[l]')}; " for k, kind in enumerate(sources))
    body = f"typeof(*$0) t[32]; LANES {{ {reads}t[l] = {_written(result, value)}; }} PUT($0, t);"
    issue = (2 if bits(sources[0]) == 64 else 1) if issue is None else issue
    return Meaning([result, *sources], 1, body, PLAIN, issue, 5 * issue if latency is None else latency)


def _wider(kind: str) -> str:
    return f"{kind[0]}{2 * bits(kind)}"


@_rule(r"(?:mov|ld\.param|cvta\.to\.global)\.(pred|[busf](?:16|32|64))")
def _move(shape: Shape, kind: str) -> Meaning:
    if shape == (1, 1):
        return _each(kind, [kind], "a", 0)
    count = max(shape)
    size = bits(kind) // count
    if shape[0] == 1:
        return _each(kind, [f"b{size}"] * count, " | ".join(f"(u64){'abcd'[k]} << {size * k}" for k in range(count)), 1)
    parts = "".join(f"${k}[l] = (u{size})(a >> {size * k}); " for k in range(count))
    return Meaning([f"b{size}"] * count + [kind], count, f"ACTIVE {{ u64 a = ${count}[l]; {parts}}}")


_SIGNS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "and": "&", "or": "|", "xor": "^"}


@_rule(rf"(add|sub)\.{_INT}")
def _sum(shape: Shape, name: str, kind: str) -> Meaning:
    return _each(kind, [kind] * 2, f"a {_SIGNS[name]} b")


@_rule(r"(and|or|xor|not)\.(pred|b16|b32|b64)")
def _logic(shape: Shape, name: str, kind: str) -> Meaning:
    return _each(kind, [kind], "~a") if name == "not" else _each(kind, [kind] * 2, f"a {_SIGNS[name]} b")


@_rule(rf"(mul|mad)\.(lo|hi|wide)\.{_INT}")
def _multiply(shape: Shape, name: str, part: str, kind: str) -> Meaning:
    wide, adding = _wider(kind), name == "mad"
    value = {"lo": "a * b", "hi": f"(({wide})a * b >> {bits(kind)})", "wide": f"({wide})a * b"}[part]
    result = wide if part == "wide" else kind
    return _each(result, [kind, kind] + [result] * adding, value + " + c" * adding, 4 if bits(kind) == 64 else 1)


@_rule(rf"(div|rem)\.{_INT}")
def _divide(shape: Shape, name: str, kind: str) -> Meaning:
    """PTX leaves division by zero open. Here it gives all ones."""
    value = "a / b" if name == "div" else "a % b"
    if kind[0] == "s":
        value = f"b == -1 ? {'-a' if name == 'div' else 0} : {value}"
    return _each(kind, [kind] * 2, f"b == 0 ? -1 : {value}", *((80, 450) if bits(kind) == 64 else (20, 140)))


@_rule(rf"(min|max)\.{_INT}")
def _extreme(shape: Shape, name: str, kind: str) -> Meaning:
    return _each(kind, [kind] * 2, f"{name.upper()}(a, b)", 4 if bits(kind) == 64 else 1)


@_rule(r"(abs|neg)\.(s16|s32|s64)")
def _sign(shape: Shape, name: str, kind: str) -> Meaning:
    return _each(kind, [kind], "-a" if name == "neg" else "a < 0 ? -a : a")


@_rule(r"(shl|shr)\.([bus](?:16|32|64))")
def _shift(shape: Shape, name: str, kind: str) -> Meaning:
    size, sign = bits(kind), "<<" if name == "shl" else ">>"
    value = f"a >> MIN(b, {size - 1})" if kind[0] == "s" else f"b >= {size} ? 0 : a {sign} b"
    return _each(kind, [kind, "u32"], value)


@_rule(r"shf\.([lr])\.(wrap|clamp)\.b32")
def _funnel(shape: Shape, side: str, mode: str) -> Meaning:
    count, both = "(c & 31)" if mode == "wrap" else "MIN(c, 32)", "((u64)b << 32 | a)"
    return _each("b32", ["b32"] * 3, f"{both} << {count} >> 32" if side == "l" else f"{both} >> {count}")


@_rule(r"bfe\.([us](?:32|64))")
def _extract(shape: Shape, kind: str) -> Meaning:
    return _each(kind, [kind, "u32", "u32"], f"field_of(a, b & 255, c & 255, {bits(kind)}, {int(kind[0] == 's')})")


@_rule(r"bfi\.(b32|b64)")
def _insert(shape: Shape, kind: str) -> Meaning:
    return _each(kind, [kind, kind, "u32", "u32"], "with_field(a, b, c & 255, d & 255)")


@_rule(r"prmt\.b32")
def _permute(shape: Shape) -> Meaning:
    return _each("b32", ["b32"] * 3, " | ".join(f"permuted_byte(a, b, c >> {4 * k}) << {8 * k}" for k in range(4)))


@_rule(r"popc\.(b32|b64)")
def _population(shape: Shape, kind: str) -> Meaning:
    return _each("u32", [kind], "__builtin_popcountll(a)")


@_rule(r"dp(4a|2a\.lo|2a\.hi)\.([us])32\.([us])32")
def _dot(shape: Shape, form: str, left: str, right: str) -> Meaning:
    size, first = (8, 0) if form == "4a" else (16, 16 * form.endswith("hi"))
    terms = [f"({left}{size})(a >> {size * k}) * ({right}8)(b >> {first + 8 * k})" for k in range(32 // size)]
    return _each("b32", ["b32"] * 3, " + ".join(["c", *terms]))


@_rule(rf"selp\.{_ANY}")
def _select(shape: Shape, kind: str) -> Meaning:
    return _each(kind, [kind, kind, "pred"], "c & 1 ? a : b")


@_rule(rf"setp\.(eq|ne|lt|le|gt|ge)(u?)\.{_ANY}")
def _compare(shape: Shape, name: str, unordered: str, kind: str) -> Meaning:
    value = "a " + {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}[name] + " b"
    return _each("pred", [kind] * 2, f"a != a || b != b ? {int(bool(unordered))} : {value}")


@_rule(r"cvt\.([us](?:8|16|32|64))\.([us](?:8|16|32|64))")
def _resize(shape: Shape, result: str, source: str) -> Meaning:
    return _each(result, [source], "a", int(bits(result) > bits(source)))


@_rule(r"cvt(?:\.rn)?\.(f16|f32|f64)\.([usf](?:8|16|32|64))")
def _to_float(shape: Shape, result: str, source: str) -> Meaning:
    return _each(result, [source], f"({result})a", 4, 15)


@_rule(r"cvt\.rzi\.s32\.(f32|f64)")
def _truncate(shape: Shape, source: str) -> Meaning:
    return _each("s32", [source], "a != a ? 0 : a >= 0x1p31 ? INT32_MAX : a <= -0x1p31 ? INT32_MIN : (s32)a", 4, 15)


@_rule(rf"(add|sub|mul|min|max|fma)(?:\.rn)?\.{_FLOAT}")
def _float(shape: Shape, name: str, kind: str) -> Meaning:
    if name in _SIGNS:
        return _each(kind, [kind] * 2, f"a {_SIGNS[name]} b")
    function = f"__builtin_f{name.removeprefix('f')}{'f' * (kind == 'f32')}"
    return _each(kind, [kind] * (2 + (name == "fma")), f"{function}(a, b{', c' * (name == 'fma')})")


@_rule(rf"ld\.(global|shared)(?:::cta)?{_HINTS}(?:\.v[24])?\.{_ANY}")
def _load(shape: Shape, space: str, kind: str) -> Meaning:
    count, item = shape[0], _c(kind.replace("f", "b"))
    address, size = f"${count}[l] + v.offset", count * bits(kind) // 8
    found = f"global_at(m, op, &v, {_THREAD}, {address}, {size}, {size}, 0)"
    if space == "shared":
        found = f"shared_at(m, w, op, &v, {address}, {size}, 0)"
    parts = "".join(f"${k}[l] = p[{k}]; " for k in range(count))
    types = [kind] * count + ["u64" if space == "global" else "u32"]
    return Meaning(
        types, count, f"View v = view_of(m, op); ACTIVE {{ {item} *p = ({item} *){found}; {parts}}}", latency=30
    )


@_rule(rf"st\.(global|shared)(?:::cta)?(?:\.v[24])?\.{_ANY}")
def _store(shape: Shape, space: str, kind: str) -> Meaning:
    count, size = shape[1], shape[1] * bits(kind) // 8
    found = f"global_at(m, op, &v, {_THREAD}, $0[l] + v.offset, {size}, {size}, (u8 *)t)"
    if space == "shared":
        found = f"shared_at(m, w, op, &v, $0[l] + v.offset, {size}, (u8 *)t)"
    values = ", ".join(f"${k + 1}[l]" for k in range(count))
    body = f"View v = view_of(m, op); ACTIVE {{ u{bits(kind)} t[] = {{{values}}}; memcpy({found}, t, {size}); }}"
    return Meaning(["u64" if space == "global" else "u32"] + [kind] * count, 0, body)


@_rule(r"cp\.async\.c[ag]\.shared\.global")
def _copy(shape: Shape) -> Meaning:
    body = f"""View v = view_of(m, op); ACTIVE {{
        if (w->copies == COPIES) fail(m, op, TOO_DEEP, 0);
        Copy *c = &w->copy[w->copies++];
        *c = (Copy){{$0[l] + v.offset, $2[l], w->groups}};
        u32 size = ${len(shape) - 1}[l];
        u64 from = $1[l] + op->second_offset;
        if (size) memcpy(c->data, global_at(m, op, &v, {_THREAD}, from, size, c->size, 0), MIN(size, c->size)); }}"""
    return Meaning(["u32", "u64", "u32", "u32"][: len(shape)], 0, body)


@_rule(r"cp\.async\.(commit_group|wait_group|wait_all)")
def _copy_group(shape: Shape, name: str) -> Meaning:
    if name == "wait_group":
        return Meaning(["u32"], 0, "land_copies(m, w, op, w->groups - $0[0]);", COLLECTIVE)
    return Meaning([], 0, "w->groups++;" + "land_copies(m, w, op, w->groups);" * (name == "wait_all"), COLLECTIVE)


def _whole_warp(operand: int) -> str:
    """Collectives of part of a warp are refused."""
    return f"u32 group = ALL; LANES group &= ${operand}[l]; if (group != ALL) fail(m, op, DIVERGED, group);"


@_rule(r"shfl\.sync\.(up|down|bfly|idx)\.b32")
def _shuffle(shape: Shape, mode: str) -> Meaning:
    results = shape[0]
    source = {"up": "l - b", "down": "l + b", "bfly": "l ^ b", "idx": "(l & segment) | (b & ~segment)"}[mode]
    body = f"""{_whole_warp(results + 3)} u32 t[32], valid[32], from[32];
        LANES {{
            s32 b = ${results + 1}[l] & 31, c = ${results + 2}[l], segment = c >> 8 & 31;
            s32 bound = (l & segment) | (c & 31 & ~segment), j = {source};
            valid[l] = j {">=" if mode == "up" else "<="} bound;
            from[l] = valid[l] ? j : l;
        }}
        permute(t, ${results}, from);
        PUT($0, t); {"PUT($1, valid);" * (results - 1)}"""
    return Meaning(["b32", "pred"][:results] + ["b32"] * 4, results, body, COLLECTIVE, 2, 25)


@_rule(r"redux\.sync\.(add|min|max|and|or|xor)\.([bus]32)")
def _reduce(shape: Shape, name: str, kind: str) -> Meaning:
    step = f"a {_SIGNS[name]} b" if name in _SIGNS else f"{name.upper()}(a, b)"
    start = {"min": "$1[0]", "max": "$1[0]", "and": "ALL"}.get(name, "0")
    body = f"{_whole_warp(2)} {_c(kind)} a = {start}; LANES {{ {_c(kind)} b = $1[l]; a = {step}; }} LANES $0[l] = a;"
    return Meaning([kind, kind, "b32"], 1, body, COLLECTIVE, 2, 30)


@_rule(r"vote\.sync\.(ballot\.b32|any\.pred|all\.pred)")
def _vote(shape: Shape, form: str) -> Meaning:
    value = {"ballot.b32": "set", "any.pred": "set != 0", "all.pred": "set == ALL"}[form]
    body = f"{_whole_warp(2)} u32 set = 0; LANES set |= ($1[l] & 1) << l; LANES $0[l] = {value};"
    return Meaning([form.split(".")[1], "pred", "b32"], 1, body, COLLECTIVE)


@_rule(r"ldmatrix\.sync\.aligned\.m8n8\.x([124])(\.trans)?\.shared(?:::cta)?\.b16")
def _load_matrices(shape: Shape, number: str, transposed: str | None) -> Meaning:
    count, cell = (
        int(number),
        "t[{k}][2 * (l & 3) + {half}][l >> 2]" if transposed else "t[{k}][l >> 2][2 * (l & 3) + {half}]",
    )
    body = f"""View v = view_of(m, op); u16 t[{count}][8][8];
        EACH(j, {8 * count}) memcpy(t[j / 8][j % 8], shared_at(m, w, op, &v, ${count}[j] + v.offset, 16, 0), 16);"""
    for k in range(count):
        body += f"LANES ${k}[l] = {cell.format(k=k, half=0)} | (u32){cell.format(k=k, half=1)} << 16;"
    return Meaning(["b32"] * count + ["u32"], count, body, COLLECTIVE, count, 30)


@_rule(r"mma\.sync\.aligned\.m16n8k(8|16|32)\.row\.col(\.satfinite)?\.(s32\.s8\.s8\.s32|f32\.f16\.f16\.f32)")
def _multiply_matrices(shape: Shape, depth: str, saturating: str | None, form: str) -> Meaning:
    """Lane l holds part l % 4 of row l / 4 of A, C and D, and of that column of B. Float sums are rounded once."""
    total, item = form.split(".")[:2]
    run, exact, wide = (16, "s32", "s64") if item == "s8" else (8, "f64", "f64")  # a register holds a run of each row
    parts = int(depth) // run
    body = f"typedef {exact} Row __attribute__((vector_size(8 * sizeof({exact}))));"
    body += f"{exact} A[16][{depth}]; Row B[{depth}], D[16];"
    for k in range(2 * parts):
        place = f"A[i + {8 * (k & 1)}][j + {run * (k >> 1)}]"
        body += f"EACH(i, 8) EACH(j, {run}) {place} = (({item} *)${4 + k})[{run} * i + j];"
    for k in range(parts):
        body += f"EACH(i, 8) EACH(j, {run}) B[j + {run * k}][i] = (({item} *)${4 + 2 * parts + k})[{run} * i + j];"
    body += f"EACH(i, 16) {{ Row sum = {{0}}; EACH(j, {depth}) sum += A[i][j] * B[j]; D[i] = sum; }} u32 t[4][32];"
    value = "MAX(MIN(d, INT32_MAX), INT32_MIN)" if saturating else "d"
    for k in range(4):
        product, before = f"(({exact} *)D)[{64 * (k >> 1) + (k & 1)} + 2 * l]", _read(total, f"${4 + 3 * parts + k}[l]")
        body += f"LANES {{ {wide} d = ({wide}){product} + {before}; t[{k}][l] = {_written(total, value)}; }}"
    body += "".join(f"PUT(${k}, t[{k}]);" for k in range(4))
    return Meaning([total] * 4 + ["b32"] * 3 * parts + [total] * 4, 4, body, COLLECTIVE, 4 * parts, 25)


@_rule(r"(?:bar|barrier)\.sync")
def _barrier(shape: Shape) -> Meaning:
    return Meaning(["u32"], 0, "", BARRIER)


@_rule(r"bar\.warp\.sync")
def _warp_barrier(shape: Shape) -> Meaning:
    return Meaning(["b32"], 0, _whole_warp(0), COLLECTIVE)


@_rule(r"bra|bra\.uni|ret|exit")
def _branch(shape: Shape) -> Meaning:
    return Meaning([], 0, "", BRANCH)
