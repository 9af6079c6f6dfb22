/* NVIDIA's driver as FFmpeg meets it after torch: one GPU, whose primary context is active with torch's flags.
   The test adds FFmpeg's other calls, which do nothing. */
#include <stdio.h>

static int primary;
static __thread void *stack[16];
static __thread int depth;

int cuDeviceGetCount(int *count) { *count = 1; return 0; }
int cuDeviceGet(int *device, int number) { *device = number; return number ? 101 : 0; }
int cuDevicePrimaryCtxGetState(int device, unsigned *flags, int *active) { *flags = 0; *active = 1; return 0; }
int cuDevicePrimaryCtxRetain(void **context, int device) { *context = &primary; return 0; }
int cuCtxPushCurrent_v2(void *context) { stack[++depth] = context; return 0; }
int cuCtxPopCurrent_v2(void **context) { *context = stack[depth--]; return 0; }
int cuCtxGetCurrent(void **context) { *context = stack[depth]; return depth ? 0 : 201; }
int cuCtxCreate_v2(void **context, unsigned flags, int device) { puts("a context of its own"); return 2; }
