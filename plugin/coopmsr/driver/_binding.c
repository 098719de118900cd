/* The driver's three hot calls, straight from Python objects. Through cffi, taking a pointer to
 * each fragment costs more than pyeclib spends on a whole 4 KiB segment.
 *
 * `hooks`, the `self` of each call, is (program_for, exception for no memory); see _fast.py.
 * decode and rebuild return None on any doubt, and leave the explaining to Python. */
#include "../_binding.h"
#include "fragment.h"

enum { ABSENT, PRESENT, WANTED };
enum { KEY_FIELDS = 3 };

typedef struct {
    borrowed held;
    fragment_set set;
    uint8_t key[KEY_FIELDS + MAX_POINTS]; /* construction, k, m, and each node's state */
    PyObject *owner;                      /* keeps the program alive */
    const coop_program *program;
} request;

static PyObject *no_memory(PyObject *hooks)
{
    PyErr_SetString(PyTuple_GetItem(hooks, 1), "no memory for this segment");
    return NULL;
}

static PyObject *outcome(PyObject *hooks, PyObject *result, int status)
{
    if (result && status == COOP_OK)
        return result;
    Py_XDECREF(result);
    if (!result || status == COOP_NO_MEMORY)
        return no_memory(hooks);
    if (status == FRAGMENT_MISMATCH)
        Py_RETURN_NONE;
    return PyErr_Format(PyExc_RuntimeError, "the coopmsr kernel failed with status %d", status);
}

static int open_request(request *r, int k, int m, PyObject *list)
{
    char *fragments[MAX_POINTS];
    Py_ssize_t count = PyList_Size(list);
    r->held.count = 0;
    r->owner = NULL;
    if (count < 1 || count > MAX_POINTS)
        return 0;
    for (Py_ssize_t i = 0; i < count; i++) {
        const Py_buffer *view = borrow(&r->held, PyList_GetItem(list, i), PyBUF_SIMPLE);
        if (!view || view->len != r->held.views[0].len)
            return 0;
        fragments[i] = view->buf;
    }
    if (!fragments_gather(&r->set, k, m, fragments, (size_t)count, (size_t)r->held.views[0].len))
        return 0;
    r->key[0] = (uint8_t)r->set.construction;
    r->key[1] = (uint8_t)k;
    r->key[2] = (uint8_t)m;
    for (int node = 0; node < k + m; node++)
        r->key[KEY_FIELDS + node] = r->set.shards[node] ? PRESENT : ABSENT;
    return 1;
}

/* Also checks the length that the header claims, before anything of that length is allocated. */
static int find_program(request *r, PyObject *hooks)
{
    PyObject *key = PyBytes_FromStringAndSize((char *)r->key, KEY_FIELDS + r->set.k + r->set.m);
    r->owner = key ? PyObject_CallFunctionObjArgs(PyTuple_GetItem(hooks, 0), key, NULL) : NULL;
    Py_XDECREF(key);
    r->program = r->owner && r->owner != Py_None ? program_of(r->owner) : NULL;
    return r->program && stripe_shard_size(r->program, r->set.size) == r->set.shard_size;
}

static PyObject *close_request(request *r, PyObject *result)
{
    Py_XDECREF(r->owner);
    return give_back(&r->held, result);
}

static int mark_wanted(request *r, PyObject *indexes)
{
    for (Py_ssize_t i = 0; i < PyList_Size(indexes); i++) {
        PyObject *item = PyList_GetItem(indexes, i);
        int overflow;
        long node = PyLong_CheckExact(item) ? PyLong_AsLongAndOverflow(item, &overflow) : -1;
        if (node < 0 || node >= r->set.k + r->set.m || r->key[KEY_FIELDS + node] != ABSENT)
            return -1;
        r->key[KEY_FIELDS + node] = WANTED;
    }
    return (int)PyList_Size(indexes);
}

static PyObject *encode(PyObject *hooks, PyObject *arguments)
{
    PyObject *owner, *result = NULL;
    Py_buffer data;
    int construction, status = COOP_OK;
    if (!PyArg_ParseTuple(arguments, "Oiy*", &owner, &construction, &data))
        return NULL;
    const coop_program *program = program_of(owner);
    if (program) {
        char *fragments[MAX_POINTS];
        int n = program->problem->n;
        size_t size = (size_t)data.len;
        size_t length = fragment_header_size(n) + stripe_shard_size(program, size);
        if ((result = unfilled_list(n, length, fragments))) {
            Py_BEGIN_ALLOW_THREADS
            status = fragments_encode(program, construction, data.buf, size, fragments);
            Py_END_ALLOW_THREADS
        }
        result = outcome(hooks, result, status);
    }
    PyBuffer_Release(&data);
    return result;
}

static PyObject *decode(PyObject *hooks, PyObject *arguments)
{
    request r;
    PyObject *fragments, *result;
    int k, m, status = COOP_OK;
    if (!PyArg_ParseTuple(arguments, "iiO!", &k, &m, &PyList_Type, &fragments))
        return NULL;
    if (!open_request(&r, k, m, fragments))
        return close_request(&r, NULL);
    for (int node = 0; node < k; node++)
        r.key[KEY_FIELDS + node] = r.set.shards[node] ? PRESENT : WANTED;
    if (!find_program(&r, hooks))
        return close_request(&r, NULL);
    char *data;
    if ((result = unfilled((size_t)r.set.size, &data))) {
        Py_BEGIN_ALLOW_THREADS
        status = fragments_decode(r.program, &r.set, data);
        Py_END_ALLOW_THREADS
    }
    return close_request(&r, outcome(hooks, result, status));
}

static PyObject *rebuild(PyObject *hooks, PyObject *arguments)
{
    request r;
    PyObject *fragments, *indexes, *result;
    char *rebuilt[MAX_POINTS];
    int k, m, count, status = COOP_OK;
    if (!PyArg_ParseTuple(arguments, "iiO!O!", &k, &m, &PyList_Type, &fragments, &PyList_Type,
                          &indexes))
        return NULL;
    if (!open_request(&r, k, m, fragments) || (count = mark_wanted(&r, indexes)) < 0 ||
        !find_program(&r, hooks))
        return close_request(&r, NULL);
    if ((result = unfilled_list(count, (size_t)r.held.views[0].len, rebuilt))) {
        Py_BEGIN_ALLOW_THREADS
        status = fragments_rebuild(r.program, &r.set, rebuilt);
        Py_END_ALLOW_THREADS
    }
    return close_request(&r, outcome(hooks, result, status));
}

void *coop_driver_method(int index)
{
    static PyMethodDef methods[] = {{"encode", encode, METH_VARARGS, NULL},
                                    {"decode", decode, METH_VARARGS, NULL},
                                    {"rebuild", rebuild, METH_VARARGS, NULL}};
    return &methods[index];
}
