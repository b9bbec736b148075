// Forwards each function of NVIDIA's driver to libcuda.so.1, if the machine has that. Otherwise each returns the error
// that NVIDIA's own stub would. scripts/cuda writes functions.h, and links this file into the binary.

#include <dlfcn.h>

static int absent(void) {
    return 34;  // CUDA_ERROR_STUB_LIBRARY
}

// A jump leaves the arguments as they are, so a forwarder need not know them.
#define FORWARD(name)                                                       \
    __attribute__((used)) static void *target_of_##name = (void *)absent;   \
    __asm__(".pushsection .text\n.globl " #name "\n.hidden " #name "\n"     \
            #name ": jmp *target_of_" #name "(%rip)\n.popsection");
#include "functions.h"
#undef FORWARD

__attribute__((constructor)) static void load_driver(void) {
    void *driver = dlopen("libcuda.so.1", RTLD_NOW), *function;
    if (!driver) return;
#define FORWARD(name) \
    if ((function = dlsym(driver, #name))) target_of_##name = function;
#include "functions.h"
}
