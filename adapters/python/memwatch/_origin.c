/* Tells memwatch which Python line a thread is running. It is called as a signal handler is, with or without
 * the GIL, so it only reads the calling thread's own frames. */

#define Py_BUILD_CORE_MODULE
#include <Python.h>

#if PY_VERSION_HEX >= 0x030e0000
#include <internal/pycore_interpframe.h>
#elif PY_VERSION_HEX >= 0x030b0000
#include <internal/pycore_frame.h>
#else
#include <frameobject.h>
#endif

#if PY_VERSION_HEX >= 0x030b0000
typedef _PyInterpreterFrame Frame;
#define CALLER(frame) ((frame)->previous)
#define IS_RUNNING(frame) (!_PyFrame_IsIncomplete(frame))
#define LINE(frame) PyCode_Addr2Line(CODE(frame), _PyInterpreterFrame_LASTI(frame) * (int)sizeof(_Py_CODEUNIT))
#else
typedef PyFrameObject Frame;
#define CALLER(frame) ((frame)->f_back)
#define IS_RUNNING(frame) 1
#define LINE(frame) PyFrame_GetLineNumber(frame)
#endif

#if PY_VERSION_HEX >= 0x030d0000
#define INNERMOST(thread) ((thread)->current_frame)
#define CODE(frame) _PyFrame_GetCode(frame)
#elif PY_VERSION_HEX >= 0x030b0000
#define INNERMOST(thread) ((thread)->cframe->current_frame)
#define CODE(frame) ((frame)->f_code)
#else
#define INNERMOST(thread) ((thread)->frame)
#define CODE(frame) ((frame)->f_code)
#endif

/* memwatch_origin */
typedef struct {
    uint32_t line;
    char symbol[256];
    char file[1024];
} Origin;

/* The starts of the paths of this package, and of code that is not the user's. */
static PyObject *own, *libraries;

static int starts_with(PyObject *text, PyObject *start) {
    Py_ssize_t len = PyUnicode_GET_LENGTH(start);
    if (len > PyUnicode_GET_LENGTH(text)) return 0;
    for (Py_ssize_t at = 0; at < len; at++) {
        if (PyUnicode_READ_CHAR(text, at) != PyUnicode_READ_CHAR(start, at)) return 0;
    }
    return 1;
}

static int is_library(PyObject *file) {
    for (Py_ssize_t index = 0; index < PyTuple_GET_SIZE(libraries); index++) {
        if (starts_with(file, PyTuple_GET_ITEM(libraries, index))) return 1;
    }
    return 0;
}

/* Python's own encoder would allocate. */
static void copy_as_utf8(PyObject *text, char *to, size_t room) {
    static const unsigned char leads[] = {0, 0xc0, 0xe0, 0xf0};
    for (Py_ssize_t at = 0; at < PyUnicode_GET_LENGTH(text) && room > 4; at++) {
        Py_UCS4 code = PyUnicode_READ_CHAR(text, at);
        int more = (code >= 0x80) + (code >= 0x800) + (code >= 0x10000);
        room -= more + 1;
        *to++ = (char)(leads[more] | code >> 6 * more);
        while (more--) *to++ = (char)(0x80 | (code >> 6 * more & 0x3f));
    }
    *to = 0;
}

/* The nearest frame of the user's, or else the nearest that is not ours. */
static int find_origin(Origin *origin) {
    PyThreadState *thread = Py_IsInitialized() ? PyGILState_GetThisThreadState() : NULL;
    Frame *best = NULL;
    for (Frame *frame = thread ? INNERMOST(thread) : NULL; frame; frame = CALLER(frame)) {
        if (!IS_RUNNING(frame) || starts_with(CODE(frame)->co_filename, own)) continue;
        int is_users = !is_library(CODE(frame)->co_filename);
        if (!best || is_users) best = frame;
        if (is_users) break;
    }
    if (!best) return -1;
    int line = LINE(best);
    origin->line = line > 0 ? (uint32_t)line : 0;
    copy_as_utf8(CODE(best)->co_name, origin->symbol, sizeof origin->symbol);
    copy_as_utf8(CODE(best)->co_filename, origin->file, sizeof origin->file);
    return 0;
}

/* The arguments are kept for good, since another thread may be reading them. */
static PyObject *source(PyObject *Py_UNUSED(module), PyObject *arguments) {
    if (!PyArg_ParseTuple(arguments, "UO!", &own, &PyTuple_Type, &libraries)) return NULL;
    Py_INCREF(arguments);
    return PyLong_FromVoidPtr((void *)find_origin);
}

static PyMethodDef functions[] = {
    {"source", source, METH_VARARGS, "The address of the function for memwatch_set_origin_source."},
    {0},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "memwatch._origin", .m_size = -1, .m_methods = functions};

PyMODINIT_FUNC PyInit__origin(void) { return PyModule_Create(&definition); }
