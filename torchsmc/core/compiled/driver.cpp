// Plays a tape of calls once for each step. tape.py writes the tape.
// A call is its function's address, its number of words, and those words.

#include <torch/csrc/inductor/cpp_prefix.h>

#include <algorithm>
#include <cstring>

#define UNROLL _Pragma("GCC unroll 8")

using Word = int64_t;
// Returns how many words of the tape to skip, or -1 to stop.
using Call = Word (*)(const Word* words, Word step);

template <typename T>
static T* address(Word word) {
  return reinterpret_cast<T*>(word);
}

template <typename To, typename From>
static To as(From value) {
  To result;
  std::memcpy(static_cast<void*>(&result), &value, sizeof result);
  return result;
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

// result = bias + left @ right, where only `left` may be stored by columns. A BLAS call spends
// longer packing a step's small matrices than multiplying them.
struct Product {
  Word result, left, right, bias, rows, columns, depth;
  Word left_row_stride, left_column_stride, right_stride, bias_stride;
};

// One tile of the result, held in registers, over the depths from `first` to `last`.
template <typename T, int Height, int Width>
static void product_tile(const Product p, Word row, Word column, Word first, Word last) {
  using Vec = at::vec::Vectorized<T>;
  // An array of Vec would be kept in memory.
  typedef T Register __attribute__((vector_size(sizeof(Vec))));
  const Word height = std::min<Word>(Height, p.rows - row);
  const Word tail = std::min<Word>(Vec::size(), p.columns - column - (Width - 1) * Vec::size());
  const auto load = [&](const T* from, int j) {
    return j < Width - 1 ? Vec::loadu(from + j * Vec::size())
                         : Vec::loadu(from + j * Vec::size(), tail);
  };
  const T* start = address<T>(first ? p.result : p.bias);
  const Word start_stride = first ? p.columns : p.bias_stride;
  const T* left[Height];
  Register sums[Height][Width];
  UNROLL for (int i = 0; i < Height; ++i) {
    const Word own = row + std::min<Word>(i, height - 1);  // Spare rows repeat the last one.
    left[i] = address<T>(p.left) + own * p.left_row_stride;
    UNROLL for (int j = 0; j < Width; ++j)
      sums[i][j] = as<Register>(start ? load(start + own * start_stride + column, j) : Vec(0));
  }
  for (Word k = first; k < last; ++k) {
    Vec right[Width];
    UNROLL for (int j = 0; j < Width; ++j)
      right[j] = load(address<T>(p.right) + k * p.right_stride + column, j);
    UNROLL for (int i = 0; i < Height; ++i) {
      const Vec factor(left[i][k * p.left_column_stride]);
      UNROLL for (int j = 0; j < Width; ++j)
        sums[i][j] = as<Register>(at::vec::fmadd(factor, right[j], as<Vec>(sums[i][j])));
    }
  }
  UNROLL for (int i = 0; i < Height; ++i) {
    if (i >= height) break;
    T* result = address<T>(p.result) + (row + i) * p.columns + column;
    UNROLL for (int j = 0; j < Width; ++j)
      as<Vec>(sums[i][j]).store(result + j * Vec::size(), j < Width - 1 ? Vec::size() : tail);
  }
}

// The rows from `top` to `bottom`, in blocks that keep a panel of `right` in the cache.
template <typename T>
static void product_rows(const Product& p, Word top, Word bottom) {
  constexpr Word lanes = at::vec::Vectorized<T>::size(), block = 128;
  constexpr Word widest = sizeof(at::vec::Vectorized<T>) == 64 ? 4 : 2;
  constexpr int tall = widest == 4 ? 8 : 4;
  for (Word first = 0; first < p.depth; first += block) {
    const Word last = std::min(first + block, p.depth);
    for (Word column = 0; column < p.columns; column += widest * lanes) {
      const Word width = std::min(widest, (p.columns - column + lanes - 1) / lanes);
      for (Word row = top; row < bottom; row += width == 4 ? 4 : tall) {
        if (width == 1) product_tile<T, tall, 1>(p, row, column, first, last);
        if (width == 2) product_tile<T, tall, 2>(p, row, column, first, last);
        if (width == 3) product_tile<T, tall, 3>(p, row, column, first, last);
        if (width == 4) product_tile<T, 4, 4>(p, row, column, first, last);
      }
    }
  }
}

// Words: a Product, then the number of threads.
template <typename T>
static Word product(const Word* words) {
  Product p;
  std::memcpy(&p, words, sizeof p);
  const Word threads = words[sizeof p / sizeof(Word)];
  if (threads == 1) {
    product_rows<T>(p, 0, p.rows);
    return 0;
  }
  const Word share = (p.rows + 8 * threads - 1) / (8 * threads) * 8;
#pragma omp parallel for num_threads(threads)
  for (Word top = 0; top < p.rows; top += share)
    product_rows<T>(p, top, std::min(top + share, p.rows));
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

// Words: target, its bytes a step, source, its bytes a step, bytes, threads. Each thread copies the
// part that it has written or will read, which then stays in its own cache.
Word copy_bytes(const Word* words, Word step) {
  char* target = address<char>(words[0]) + step * words[1];
  const char* source = address<char>(words[2]) + step * words[3];
  const Word size = words[4], threads = words[5];
  if (threads == 1) {
    std::memcpy(target, source, size);
    return 0;
  }
  const Word share = (size + threads - 1) / threads;
#pragma omp parallel for num_threads(threads)
  for (Word first = 0; first < size; first += share)
    std::memcpy(target + first, source + first, std::min(share, size - first));
  return 0;
}

// Words: target, source, bytes. Without a source, the target becomes zero.
Word copy_or_clear(const Word* words, Word) {
  if (!words[1]) std::memset(address<char>(words[0]), 0, words[2]);
  else if (words[1] != words[0]) std::memcpy(address<char>(words[0]), address<char>(words[1]), words[2]);
  return 0;
}

// Words: calls without words of their own, one for each thread. The first word is their number.
Word side_by_side(const Word* words, Word) {
  Word failed = 0;
#pragma omp parallel for num_threads(words[0]) reduction(min : failed)
  for (Word i = 1; i <= words[0]; ++i) failed = reinterpret_cast<Call>(words[i])(nullptr, 0);
  return failed;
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
