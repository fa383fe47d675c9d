#include "linking.h"

#include <dlfcn.h>
#include <errno.h>
#include <limits.h>
#include <link.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#if defined(__x86_64__)
enum { JUMP_SLOT = R_X86_64_JUMP_SLOT, GLOBAL_DATA = R_X86_64_GLOB_DAT };
#else
enum { JUMP_SLOT = R_AARCH64_JUMP_SLOT, GLOBAL_DATA = R_AARCH64_GLOB_DAT };
#endif

/* Lets one copy of this library tell another from an MPI. */
EXPORT const char mpimux_library = 1;

struct loaded {
    int countdown;
    struct dl_phdr_info info;
    char name[PATH_MAX];
};

static int pick(struct dl_phdr_info *info, size_t size, void *data) {
    (void)size;
    struct loaded *wanted = data;
    if (wanted->countdown--) return 0;
    wanted->info = (struct dl_phdr_info){.dlpi_addr = info->dlpi_addr, .dlpi_phdr = info->dlpi_phdr, .dlpi_phnum = info->dlpi_phnum};
    snprintf(wanted->name, sizeof wanted->name, "%s", info->dlpi_name);
    return 1;
}

/* One object at a time, because dlopen and dlsym can deadlock inside dl_iterate_phdr. */
static bool loaded_object(int index, struct loaded *object) {
    object->countdown = index;
    return dl_iterate_phdr(pick, object);
}

void *find_real(const char *name) {
    const int saved_errno = errno;
    void *real = dlsym(RTLD_NEXT, name);
    /* Python loads its MPI privately, out of RTLD_NEXT's sight. */
    struct loaded object;
    for (int index = 1; !real && loaded_object(index, &object); index++) {
        void *handle = dlopen(object.name, RTLD_LAZY | RTLD_NOLOAD);
        if (!handle) continue;
        if (!dlsym(handle, "mpimux_library")) real = dlsym(handle, name);
        if (!real) dlclose(handle); /* Otherwise it stays open, so that the address stays good. */
    }
    dlerror();
    errno = saved_errno;
    return real;
}

struct tables {
    uintptr_t base, locked_start, locked_end;
    const ElfW(Sym) *symbols;
    const char *names;
};

static void overwrite(const struct tables *object, void **slot, void *value) {
    const uintptr_t page_size = (uintptr_t)sysconf(_SC_PAGESIZE), page = (uintptr_t)slot & -page_size;
    const bool locked = page >= (object->locked_start & -page_size) && page < (object->locked_end & -page_size);
    if (mprotect((void *)page, page_size, PROT_READ | PROT_WRITE)) return;
    __atomic_store_n(slot, value, __ATOMIC_RELEASE);
    if (locked) mprotect((void *)page, page_size, PROT_READ);
}

static void relink_table(const struct tables *object, const ElfW(Rela) *entries, size_t bytes, const struct hook *hooks) {
    for (size_t index = 0; entries && index < bytes / sizeof *entries; index++) {
        const unsigned type = ELF64_R_TYPE(entries[index].r_info);
        if (type != JUMP_SLOT && type != GLOBAL_DATA) continue;
        const ElfW(Sym) *symbol = &object->symbols[ELF64_R_SYM(entries[index].r_info)];
        const char *name = object->names + symbol->st_name;
        void **slot = (void **)(object->base + entries[index].r_offset);
        /* A null slot is a weak reference by which the program learns that its MPI lacks the call. */
        if (symbol->st_shndx != SHN_UNDEF || !*slot || (name[0] == '_' && name[1] == 'Z')) continue;
        for (const struct hook *hook = hooks; hook->name; hook++)
            if (name[0] == hook->name[0] && !strcmp(name, hook->name) && find_real(name))
                overwrite(object, slot, hook->replacement);
    }
}

static void relink_object(const struct dl_phdr_info *info, const struct hook *hooks) {
    struct tables object = {.base = info->dlpi_addr};
    const ElfW(Dyn) *dynamic = NULL;
    for (int index = 0; index < info->dlpi_phnum; index++) {
        const ElfW(Phdr) *segment = &info->dlpi_phdr[index];
        const uintptr_t start = object.base + segment->p_vaddr, end = start + segment->p_memsz;
        if (segment->p_type == PT_DYNAMIC) dynamic = (const ElfW(Dyn) *)start;
        if (segment->p_type == PT_GNU_RELRO) object.locked_start = start, object.locked_end = end;
    }
    uintptr_t values[DT_JMPREL + 1] = {0};
    for (; dynamic && dynamic->d_tag != DT_NULL; dynamic++)
        if (dynamic->d_tag > 0 && dynamic->d_tag <= DT_JMPREL) values[dynamic->d_tag] = dynamic->d_un.d_val;
    /* glibc makes these addresses absolute; an object where it did not (the vDSO) calls nothing. */
    if (!values[DT_SYMTAB] || values[DT_SYMTAB] < object.base) return;
    object.symbols = (const ElfW(Sym) *)values[DT_SYMTAB];
    object.names = (const char *)values[DT_STRTAB];
    relink_table(&object, (const ElfW(Rela) *)values[DT_JMPREL], values[DT_PLTRELSZ], hooks);
    relink_table(&object, (const ElfW(Rela) *)values[DT_RELA], values[DT_RELASZ], hooks);
}

void relink(const struct hook *hooks) {
    struct loaded object;
    for (int index = 0; loaded_object(index, &object); index++) {
        /* Holding the object keeps another thread from unloading it under us. */
        void *handle = dlopen(index ? object.name : NULL, RTLD_LAZY | RTLD_NOLOAD);
        if (!handle) continue;
        if (!index || !dlsym(handle, "mpimux_library")) relink_object(&object.info, hooks);
        dlclose(handle);
    }
    dlerror();
}
