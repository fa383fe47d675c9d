/* The body of every generated wrapper. */
#pragma once
#include "linking.h"
#include "timing.h"

/* Every argument of these calls is an integer or a pointer, whatever the MPI, and travels as one word. */
typedef uintptr_t word;

/* For a program that calls us with no MPI loaded. Every MPI takes a result other than 0 as an error. */
enum { NO_MPI = 16 };

#define FOUND_NOTHING(flag) (result == 0 && (flag) && *(const int *)(flag) == 0)

#define LOOK_UP_REAL(name, parameters)                                     \
    static void *found;                                                    \
    void *address = __atomic_load_n(&found, __ATOMIC_RELAXED);             \
    if (__builtin_expect(!address, 0)) {                                   \
        if (!(address = find_real(name))) return NO_MPI;                   \
        __atomic_store_n(&found, address, __ATOMIC_RELAXED);               \
    }                                                                      \
    int(*const real) parameters = (int(*) parameters)address

#define WRAPPER(name, index, behaviour, parameters, arguments, missed)            \
    parameters {                                                                  \
        LOOK_UP_REAL(name, parameters);                                           \
        if (!enter(__builtin_frame_address(0), behaviour)) return real arguments; \
        const int result = real arguments;                                        \
        leave(index, missed);                                                     \
        return result;                                                            \
    }

/* Calls that some MPIs lack. Programs such as mpi4py look for them at run time, so exporting one would make the
 * program call a function that is not there. They are relinked instead. */
extern const struct hook optional_calls[];
