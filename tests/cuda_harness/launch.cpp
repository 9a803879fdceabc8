// One launch: launch KERNEL BLOCKS THREADS BACKWARDS FILE ARGUMENT...
//
// An argument is "null", "TYPE START" or "TYPE* START BYTES FIRST", with TYPE as in NumPy ("f8").
// Its memory begins at byte START of the file, and gets the result. An array's first entry is at
// byte FIRST of that. One whose type is not the parameter's is refused; a GPU would misread it.
#include <fcntl.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include <type_traits>

#include "cuda_on_cpu.h"
// What the package gives to CuPy.
#include "source.cu"

static char **next_argument, *file;
static struct { char* copy; long long start, bytes; } arrays[64], *next_array = arrays;

template <typename T>
T parse() {
  if (!*next_argument) fail("Too few arguments.");
  typedef std::remove_cv_t<std::remove_pointer_t<T>> Value;
  const char kind = std::is_same_v<Value, bool>        ? 'b'
                    : std::is_same_v<Value, bfloat16> ? 'V'
                    : !std::is_integral_v<Value>      ? 'f'
                    : std::is_signed_v<Value>         ? 'i'
                                                      : 'u';
  char type[8], wanted[32];
  long long start, bytes, first;
  sscanf(*next_argument++, "%7s %lld %lld %lld", type, &start, &bytes, &first);
  sprintf(wanted, "%c%zu%s", kind, sizeof(Value), std::is_pointer_v<T> ? "*" : "");
  if (std::is_pointer_v<T> && !strcmp(type, "null")) return T{};
  if (strcmp(type, wanted)) fail("Wrong type of argument.");
  if constexpr (std::is_pointer_v<T>) {
    // A copy on the heap has its ends guarded by the sanitiser. Vast sparse arrays stay mapped.
    if (bytes > 1 << 30) return reinterpret_cast<T>(file + start + first);
    *next_array = {static_cast<char*>(memcpy(malloc(bytes), file + start, bytes)), start, bytes};
    return reinterpret_cast<T>(next_array++->copy + first);
  } else {
    return *reinterpret_cast<T*>(file + start);
  }
}

template <typename... Parameters>
void launch(Thread (*kernel)(Parameters...), char** argv) {
  struct Run {
    Run(Thread (*kernel)(Parameters...), char** argv, Parameters... arguments) {
      if (*next_argument) fail("Too many arguments.");
      run_grid(atoi(argv[2]), atoi(argv[3]), atoi(argv[4]), [&] { return kernel(arguments...); });
    }
  };
  Run{kernel, argv, parse<Parameters>()...};  // braces evaluate from left to right
  for (auto* x = arrays; x < next_array; ++x) memcpy(file + x->start, x->copy, x->bytes);
  _Exit(0);
}

int main(int, char** argv) {
  const int descriptor = open(argv[5], O_RDWR), both = PROT_READ | PROT_WRITE;
  file = (char*)mmap(nullptr, lseek(descriptor, 0, SEEK_END), both, MAP_SHARED, descriptor, 0);
  if (file == MAP_FAILED) fail("Cannot map the arguments.");
  next_argument = argv + 6;
#define OFFER(kernel) \
  if (!strcmp(argv[1], #kernel)) launch(kernel, argv)
  OFFER(sum_pieces);
  OFFER(merge_pieces);
  OFFER(transpose_rows);
  OFFER(sum_columns);
  fail("Unknown kernel.");
}
