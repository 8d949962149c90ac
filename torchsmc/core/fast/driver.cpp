// Plays a tape of calls once for each step. tape.py writes the tape, and Inductor's kernels are
// appended to this file. A call is its function's address, its number of words, and those words.

#include <torch/csrc/inductor/cpp_prefix.h>

#include <cstring>
#include <utility>

using Word = int64_t;
// Returns how many words of the tape to skip, or -1 to stop.
using Call = Word (*)(const Word* words, Word step);

template <typename T>
static T* address(Word word) {
  return reinterpret_cast<T*>(word);
}

template <typename... Pointers, size_t... I>
static void unpack(void (*kernel)(Pointers...), const Word* words, std::index_sequence<I...>) {
  kernel(reinterpret_cast<Pointers>(words[I])...);
}

template <typename... Pointers>
static Word launch(void (*kernel)(Pointers...), const Word* words) {
  unpack(kernel, words, std::index_sequence_for<Pointers...>{});
  return 0;
}

// Words: total, term, count.
template <typename T>
static Word accumulate(const Word* words) {
  using Vec = at::vec::Vectorized<T>;
  T* total = address<T>(words[0]);
  at::vec::map2([](Vec a, Vec b) { return a + b; }, total, total, address<T>(words[1]), words[2]);
  return 0;
}

// Words: result, values, rows, columns.
template <typename T>
static Word running_sum(const Word* words) {
  T* result = address<T>(words[0]);
  const T* values = address<T>(words[1]);
  for (Word row = 0; row < words[2]; ++row) {
    T total = 0;
    for (Word column = 0; column < words[3]; ++column) *result++ = total += *values++;
  }
  return 0;
}

// Words: the BLAS routine, then its arguments in column-major order, with alpha = 1.
template <typename T>
static Word product(const Word* words) {
  using Gemm = void(const char*, const char*, const int*, const int*, const int*, const T*,
                    const T*, const int*, const T*, const int*, const T*, T*, const int*);
  const int m = words[3], n = words[4], k = words[5];
  const int lda = words[7], ldb = words[9], ldc = words[12];
  const T alpha = 1, beta = words[10];
  address<Gemm>(words[0])(words[1] ? "T" : "N", words[2] ? "T" : "N", &m, &n, &k, &alpha,
                          address<T>(words[6]), &lda, address<T>(words[8]), &ldb, &beta,
                          address<T>(words[11]), &ldc);
  return 0;
}

extern "C" {

Word accumulate_float32(const Word* words, Word) { return accumulate<float>(words); }
Word accumulate_float64(const Word* words, Word) { return accumulate<double>(words); }
Word running_sum_float32(const Word* words, Word) { return running_sum<float>(words); }
Word running_sum_float64(const Word* words, Word) { return running_sum<double>(words); }
Word running_sum_int64(const Word* words, Word) { return running_sum<int64_t>(words); }
Word product_float32(const Word* words, Word) { return product<float>(words); }
Word product_float64(const Word* words, Word) { return product<double>(words); }

// Words: target, its bytes a step, source, its bytes a step, bytes.
Word copy_bytes(const Word* words, Word step) {
  std::memcpy(address<char>(words[0]) + step * words[1], address<char>(words[2]) + step * words[3],
              words[4]);
  return 0;
}

// Words: target, source, bytes, repeats.
Word repeat_bytes(const Word* words, Word) {
  for (Word i = 0; i < words[3]; ++i)
    std::memcpy(address<char>(words[0]) + i * words[2], address<char>(words[1]), words[2]);
  return 0;
}

// Words: flags, count, words to skip.
Word skip_unless_any(const Word* words, Word) {
  return std::memchr(address<char>(words[0]), 1, words[1]) ? 0 : words[2];
}

// Returns whether every call succeeded.
bool play(const Word* tape, Word length, Word count, Word reverse) {
  try {
    for (Word i = 0; i < count; ++i) {
      for (const Word* call = tape; call < tape + length;) {
        const Word skip = reinterpret_cast<Call>(call[0])(call + 2, reverse ? count - 1 - i : i);
        if (skip < 0) return false;
        call += 2 + call[1] + skip;
      }
    }
  } catch (const std::exception&) {
    return false;
  }
  return true;
}
}
