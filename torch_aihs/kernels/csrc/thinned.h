// The product with a logistic Hessian of which each row keeps only a few classes.
#pragma once

#include "tiles.h"

// Mirrors the structure in native.py. Row i has the entries starts[i] to starts[i + 1].
struct ThinnedArguments {
  const i64 *starts, *classes;
  const double* values;
  const double *coef, *offset;  // targets x features, and targets
  double *products, *sums;      // the same shapes
  i64 entries, targets, coupled;
};

template <class T>
class ThinnedWorker {
 public:
  static constexpr int kTile = 4;  // entries that share each load of the row
  // In columns. Each of the two sweeps over a row fetches half of the next.
  static constexpr i64 kFetchEvery = 2 * kCacheLine / sizeof(T);

  ThinnedWorker(const Block& block, const ThinnedArguments& arguments, const T* coef)
      : block_(block), arguments_(arguments), coef_(coef),
        d_(block.x.columns), k_(arguments.targets), stride_(padded_stride<T>(d_)),
        x_(block.x, 0), row_(stride_), factors_(k_), uses_(k_),
        recent_(k_ * stride_), products_(k_ * stride_), sums_(k_) {}

  void run(i64 begin, i64 end) {
    for (i64 row = next_row(begin, end), next; row < end; row = next) {
      next = next_row(row + 1, end);
      prefetch_ = x_.prefetch(next, std::min(next + 1, end));
      x_.read(row, 1, nullptr, row_, stride_);
      const i64 first = arguments_.starts[row], count = arguments_.starts[row + 1] - first;
      const i64* classes = arguments_.classes + first;
      for_tiles(count, [&](i64 at, auto size) { predict<size>(classes + at, factors_ + at); });
      weigh(classes, arguments_.values + first, count, block_.weight ? block_.weight[row] : 1);
      for_tiles(count, [&](i64 at, auto size) { accumulate<size>(classes + at, factors_ + at); });
      for (i64 e = 0; e < count; ++e) {
        if (++uses_[classes[e]] % kSumRows == 0) flush(classes[e]);
      }
    }
    for (i64 t = 0; t < k_; ++t) flush(t);
  }

  void add_into_outputs() const {
    for (i64 t = 0; t < k_; ++t) {
      arguments_.sums[t] += sums_[t];
      for (i64 j = 0; j < d_; ++j) arguments_.products[t * d_ + j] += products_[t * stride_ + j];
    }
  }

 private:
  // The next row that has entries, all of which lie within bounds.
  i64 next_row(i64 row, i64 end) const {
    const auto is_class = [&](i64 t) { return 0 <= t && t < k_; };
    for (; row < end; ++row) {
      const i64 first = arguments_.starts[row], last = arguments_.starts[row + 1];
      if (first < 0 || last <= first || last > arguments_.entries || last - first > k_) continue;
      if (std::all_of(arguments_.classes + first, arguments_.classes + last, is_class)) break;
    }
    return row;
  }

  template <class Body>
  static ALWAYS_INLINE void for_tiles(i64 count, Body&& body) {
    for (i64 at = 0; at < count; at += kTile) {
      with_size<kTile>(count - at, [&](auto size) { body(at, size); });
    }
  }

  template <int Size>
  __attribute__((noinline)) void predict(const i64* classes, double* out) {
    const T *row = row_, *coef[Size];
    UNROLL for (int e = 0; e < Size; ++e) coef[e] = coef_ + classes[e] * stride_;
    // A line at a time, with a sum for each of its vectors, which hides the additions' latency.
    constexpr int kVectors = kCacheLine / kVectorBytes;
    Vec<T> sum[Size][kVectors] = {};
    Prefetch prefetch = prefetch_;
    for (i64 j = 0, d = d_; j < d; j += kVectors * kLanes<T>) {
      if (j % kFetchEvery == 0) prefetch.advance<1>();
      UNROLL for (int v = 0; v < kVectors; ++v) {
        const Vec<T> x = load(row + j + v * kLanes<T>);
        UNROLL for (int e = 0; e < Size; ++e) sum[e][v] += x * load(coef[e] + j + v * kLanes<T>);
      }
    }
    prefetch_ = prefetch;
    Vec<T> totals[Size] = {};
    UNROLL for (int e = 0; e < Size; ++e) {
      UNROLL for (int v = 0; v < kVectors; ++v) totals[e] += sum[e][v];
    }
    T dots[round_up(Size, kLanes<T>)];
    sum_lanes<T>(totals, dots);
    UNROLL for (int e = 0; e < Size; ++e) out[e] = dots[e] + arguments_.offset[classes[e]];
  }

  // Multiplies by diag(q), less q qᵀ / Σq where the classes are coupled.
  void weigh(const i64* classes, const double* q, i64 count, double weight) {
    double* factors = factors_;
    double total = 0, mean = 0;
    for (i64 e = 0; arguments_.coupled && e < count; ++e) total += q[e], mean += q[e] * factors[e];
    mean = total > 0 ? mean / total : 0;
    for (i64 e = 0; e < count; ++e) {
      sums_[classes[e]] += factors[e] = weight * q[e] * (factors[e] - mean);
    }
  }

  template <int Size>
  __attribute__((noinline)) void accumulate(const i64* classes, const double* factors) {
    const T* row = row_;
    T* recent[Size];
    Vec<T> factor[Size];
    UNROLL for (int e = 0; e < Size; ++e) {
      recent[e] = recent_ + classes[e] * stride_;
      factor[e] = broadcast(T(factors[e]));
    }
    Prefetch prefetch = prefetch_;
    for (i64 j = 0, d = d_; j < d; j += kLanes<T>) {
      if (j % kFetchEvery == 0) prefetch.advance<1>();
      const Vec<T> x = load(row + j);
      UNROLL for (int e = 0; e < Size; ++e) store(recent[e] + j, load(recent[e] + j) + factor[e] * x);
    }
    prefetch_ = prefetch;
  }

  void flush(i64 target) {
    for (i64 i = target * stride_; i < (target + 1) * stride_; i += kLanes<T>) {
      add_to<T>(products_ + i, load<T>(recent_ + i));
      store<T>(recent_ + i, Vec<T>{});
    }
  }

  const Block& block_;
  const ThinnedArguments& arguments_;
  const T* coef_;
  const i64 d_, k_, stride_;
  Reader<T> x_;
  Buffer<T> row_;
  Buffer<double> factors_;
  Buffer<i64> uses_;
  Buffer<T> recent_;
  Buffer<double> products_, sums_;
  alignas(2 * kCacheLine) Prefetch prefetch_;  // written often, so kept off other workers' lines
};

template <class T>
void thinned(const Block& block, const ThinnedArguments& arguments) {
  const i64 d = block.x.columns, stride = padded_stride<T>(d);
  Buffer<T> coef(arguments.targets * stride);
  for (i64 t = 0; t < arguments.targets; ++t) {
    std::copy_n(arguments.coef + t * d, d, coef + t * stride);
  }
  const i64 parts = useful_threads(block.threads, block.rows * d / 4);
  auto workers = make_workers<ThinnedWorker<T>>(parts, block, arguments, coef);
  parallel_ranges(block.rows, parts,
                  [&](i64 part, i64 begin, i64 end) { workers[part].run(begin, end); });
  for (const auto& worker : workers) worker.add_into_outputs();
}
