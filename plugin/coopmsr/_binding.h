/* What the two bindings share: Code's in _binding.c, and the driver's in driver/_binding.c. */
#include <patchlevel.h>
/* Py_buffer is in the limited API from 3.11. On 3.10 the module is built for that version alone. */
#if PY_VERSION_HEX >= 0x030B0000 && !defined(Py_LIMITED_API)
#define Py_LIMITED_API 0x030B0000
#endif
#include <Python.h>

#include "stripe.h"

/* The buffers that a call has borrowed: up to MAX_POINTS fragments, or the shards and the data. */
typedef struct {
    Py_buffer views[MAX_POINTS];
    Py_ssize_t count;
} borrowed;

/* Returns NULL, with no exception set, unless `object` is a contiguous buffer. */
const Py_buffer *borrow(borrowed *held, PyObject *object, int flags);
/* Releases the buffers and returns `result`, or None if there is neither that nor an exception. */
PyObject *give_back(borrowed *held, PyObject *result);
/* The C program of a Python Program, which must stay alive while it is used. */
const coop_program *program_of(PyObject *owner);
/* A new bytes object, or a list of them, whose `contents` the caller fills. */
PyObject *unfilled(size_t size, char **contents);
PyObject *unfilled_list(int count, size_t size, char **contents);
