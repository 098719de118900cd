/* Preloaded into a process, to see each step that it takes on a disk, SQLite's too. Each is logged,
 * and a chosen one can kill the process, fail or hang. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <unistd.h>

enum { KILL = -1, HANG = -2 };

static char watched[PATH_MAX];
static int log_file, steps, first_fault, last_fault, fault;

void watch_folder(const char *folder, int log, int first, int last, int how)
{
    snprintf(watched, sizeof watched, "%s", folder);
    log_file = log, steps = 0, first_fault = first, last_fault = last, fault = how;
}

/* Returns whether the step is to fail. */
static int step(const char *kind, const char *path)
{
    if (!*watched || strncmp(path, watched, strlen(watched)))
        return 0;
    int number = __atomic_fetch_add(&steps, 1, __ATOMIC_SEQ_CST);
    int is_due = fault && first_fault <= number && number <= last_fault;
    if (is_due && fault == KILL)
        kill(getpid(), SIGKILL);
    while (is_due && fault == HANG)
        pause();
    if (is_due && fault != EIO && !strcmp(kind, "read"))
        is_due = 0;
    dprintf(log_file, "%s %s\n", is_due ? "fail" : kind, path);
    if (is_due)
        errno = fault;
    return is_due;
}

static int step_on(const char *kind, int file)
{
    char link[32], path[PATH_MAX] = "";
    snprintf(link, sizeof link, "/proc/self/fd/%d", file);
    return *watched && readlink(link, path, sizeof path - 1) > 0 && step(kind, path);
}

#define REAL(name) ((__typeof__(&name))dlsym(RTLD_NEXT, #name))
#define WRAP(type, name, parameters, arguments, fails) \
    type name parameters { return (fails) ? -1 : REAL(name) arguments; }

WRAP(ssize_t, write, (int f, const void *b, size_t n), (f, b, n), step_on("write", f))
WRAP(ssize_t, pwrite64, (int f, const void *b, size_t n, off64_t at), (f, b, n, at), step_on("write", f))
WRAP(ssize_t, pread64, (int f, void *b, size_t n, off64_t at), (f, b, n, at), step_on("read", f))
WRAP(ssize_t, preadv64v2, (int f, const struct iovec *v, int n, off64_t at, int how), (f, v, n, at, how), step_on("read", f))
WRAP(ssize_t, preadv64, (int f, const struct iovec *v, int n, off64_t at), (f, v, n, at), step_on("read", f))
WRAP(int, ftruncate64, (int f, off64_t size), (f, size), step_on("truncate", f))
WRAP(int, fsync, (int f), (f), step_on("sync", f))
WRAP(int, fdatasync, (int f), (f), step_on("sync", f))
WRAP(int, unlink, (const char *path), (path), step("unlink", path))
WRAP(int, mkdir, (const char *path, mode_t mode), (path, mode), access(path, F_OK) && step("create", path))
WRAP(int, link, (const char *from, const char *to), (from, to), step("create", to))
WRAP(int, rename, (const char *from, const char *to), (from, to), step("rename", to))

int open64(const char *path, int flags, ...)
{
    va_list rest;
    va_start(rest, flags);
    mode_t mode = va_arg(rest, mode_t);
    va_end(rest);
    int is_new = (flags & O_CREAT) && access(path, F_OK);
    return is_new && step("create", path) ? -1 : REAL(open64)(path, flags, mode);
}
