// Goes before Inductor's kernels, so that the tape can call each with a list of addresses.

#include <torch/csrc/inductor/cpp_prefix.h>

#include <utility>

using Word = int64_t;

template <typename... Pointers, size_t... I>
static void unpack(void (*kernel)(Pointers...), const Word* words, std::index_sequence<I...>) {
  kernel(reinterpret_cast<Pointers>(words[I])...);
}

template <typename... Pointers>
static Word launch(void (*kernel)(Pointers...), const Word* words) {
  unpack(kernel, words, std::index_sequence_for<Pointers...>{});
  return 0;
}
