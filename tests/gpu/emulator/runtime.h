/* What translated PTX runs on: registers, checked memory, and the loop over threads. */
#include <fenv.h>
#include <math.h>
#include <setjmp.h>
#include <stdint.h>
#include <string.h>

typedef uint8_t u8; typedef uint16_t u16; typedef uint32_t u32; typedef uint64_t u64;
typedef int8_t s8; typedef int16_t s16; typedef int32_t s32; typedef int64_t s64;
typedef unsigned __int128 u128; typedef __int128 s128; typedef float f32; typedef double f64;
typedef union {
  u64 u64; u32 u32; u16 u16; u8 u8; s64 s64; s32 s32; s16 s16; s8 s8; f64 f64; f32 f32;
} reg;

enum { ILLEGAL_ADDRESS = 700, TIMEOUT = 702, MISALIGNED_ADDRESS = 716, LAUNCH_FAILED = 719 };
enum space { GENERIC, GLOBAL, LOCAL, CONST };
enum { POISON = 0xff, MAX_FRAMES = 256, STACK_BYTES = 512 << 10 };

/* A global address is the host's. Other spaces lie apart, so that confusing two is a fault. */
#define LOCAL_WINDOW (1ull << 62)
#define CONST_WINDOW (1ull << 61)
#define CONST_SPACE (1ull << 60)

typedef struct { u64 start, size; } area;
typedef struct { const u8 *start; u64 size; enum space space; } table;
typedef struct { u64 instructions, float64, line, address, block, thread; } report;

static const table *tables;
static area *buffers, frames[MAX_FRAMES];
static u64 buffer_count, depth, limit;
static u8 stack[STACK_BYTES] __attribute__((aligned(64)));
static u32 tid[3], ntid[3], ctaid[3], nctaid[3];
static report state;
static jmp_buf escape;

static void fault(int code, int line, u64 address) {
  state.line = line;
  state.address = address;
  longjmp(escape, code);
}

static int holds(u64 start, u64 size, u64 at, u64 bytes) {
  return bytes <= size && at - start <= size - bytes;
}

static void *checked(u64 address, u64 bytes, enum space space, int writes, int line) {
  u64 at = address;
  if (at % bytes) fault(MISALIGNED_ADDRESS, line, address);
  if (space == GENERIC) {
    space = at & LOCAL_WINDOW ? LOCAL : at & CONST_WINDOW ? CONST : GLOBAL;
    at -= space == LOCAL ? LOCAL_WINDOW : space == CONST ? CONST_WINDOW : 0;
  }
  if (space == CONST) at -= CONST_SPACE;
  for (u64 i = 0; space == LOCAL && i < depth; i++)
    if (holds(frames[i].start, frames[i].size, at, bytes)) return stack + at;
  for (u64 i = 0; space == GLOBAL && i < buffer_count; i++)
    if (holds(buffers[i].start, buffers[i].size, at, bytes)) return (void *)at;
  for (const table *t = tables; t->start && !writes; t++)
    if (t->space == space && holds((u64)t->start, t->size, at, bytes)) return (void *)at;
  fault(ILLEGAL_ADDRESS, line, address);
  return 0;
}

/* A frame follows a gap, and is no better aligned than it asks to be. */
static u64 push_frame(u64 size, u64 align, int line) {
  u64 top = depth ? frames[depth - 1].start + frames[depth - 1].size : 0;
  u64 start = (top / (2 * align) + 1) * 2 * align + align;
  if (depth == MAX_FRAMES || start + size > STACK_BYTES) fault(LAUNCH_FAILED, line, start);
  frames[depth++] = (area){start, size};
  memset(stack + start, POISON, size);
  return start;
}

static f32 flush(f32 x) { return fpclassify(x) == FP_SUBNORMAL ? copysignf(0, x) : x; }
static f64 saturate(f64 x) { return x > 1 ? 1 : x > 0 ? x : 0; }
static f64 float_min(f64 a, f64 b) { return b != b || a < b || (a == b && signbit(a)) ? a : b; }
static f64 float_max(f64 a, f64 b) { return b != b || a > b || (a == b && signbit(b)) ? a : b; }

static u64 bit_field(u64 a, u32 start, u32 length, u32 bits, int is_signed) {
  u32 last = start + length - 1 < bits ? start + length - 1 : bits - 1;
  u64 sign = is_signed && length && a >> last & 1, field = 0;
  for (u32 i = 0; i < bits; i++)
    field |= (i < length && start + i < bits ? a >> (start + i) & 1 : sign) << i;
  return field;
}

static u64 insert_bits(u64 a, u64 into, u32 start, u32 length, u32 bits) {
  for (u32 i = 0; i < length && start + i < bits; i++)
    into = (into & ~(1ull << (start + i))) | (a >> i & 1) << (start + i);
  return into;
}

static u64 reverse_bits(u64 a, u32 bits) {
  u64 reversed = 0;
  for (u32 i = 0; i < bits; i++) reversed = reversed << 1 | (a >> i & 1);
  return reversed;
}

static u32 permute_bytes(u64 low, u64 high, u32 choices) {
  u32 result = 0;
  for (int i = 0; i < 4; i++, choices >>= 4) {
    s8 byte = (high << 32 | low) >> 8 * (choices & 7);
    result |= (u32)(u8)(choices & 8 ? byte >> 7 : byte) << 8 * i;
  }
  return result;
}

static void place(u32 *index, const u32 *shape, u64 flat) {
  for (int i = 0; i < 3; flat /= shape[i++]) index[i] = flat % shape[i];
}

/* Threads run last to first, to expose code that counts on their order. */
int launch(void (*kernel)(u8 **), const table *module_tables, u8 **parameters, const u32 *shape,
           area *areas, u64 area_count, u64 max_instructions, report *out) {
  tables = module_tables, buffers = areas, buffer_count = area_count, limit = max_instructions;
  memcpy(nctaid, shape, sizeof nctaid);
  memcpy(ntid, shape + 3, sizeof ntid);
  state = (report){0};
  int code = setjmp(escape);
  for (u64 b = (u64)shape[0] * shape[1] * shape[2]; !code && b--;)
    for (u64 t = shape[3] * shape[4] * shape[5]; t--;) {
      place(ctaid, nctaid, state.block = b);
      place(tid, ntid, state.thread = t);
      depth = 0;
      kernel(parameters);
    }
  *out = state;
  return code;
}
