// Column sums and squares, and row norms, in one read.
#pragma once

#include "tiles.h"

template <class T>
class ColumnSums {
 public:
  static constexpr int kRows = Stage<T>::kRows;

  explicit ColumnSums(i64 columns)
      : columns_(columns), stride_(round_up(columns, kLanes<T>)), totals_(2 * stride_) {}

  // Adds the weighted rows. With Norms, also writes their squared norms after scaling.
  template <bool Norms>
  void add(const View<T> rows, const T* root_weight, Prefetch prefetch = {},
           const T* scale = nullptr, T* norms = nullptr) {
    double* totals = totals_;
    Vec<T> root[kRows], norm[kRows] = {};
    UNROLL for (int r = 0; r < kRows; ++r) root[r] = broadcast(root_weight[r]);
    for (i64 j = 0, stride = stride_; j < stride; j += kLanes<T>) {
      prefetch.advance<kRows * kVectorBytes / kCacheLine>();
      Vec<T> sum = {}, squares = {};
      UNROLL for (int r = 0; r < kRows; ++r) {
        const Vec<T> value = root[r] * rows.at(r, rows.column(j));
        sum += root[r] * value;
        squares += value * value;
        if constexpr (Norms) norm[r] += (value * load(scale + j)) * (value * load(scale + j));
      }
      add_to<T>(totals + j, sum);
      add_to<T>(totals + stride + j, squares);
    }
    if constexpr (Norms) sum_lanes<T>(norm, norms);
  }

  void add_into(double* sums, double* squares) const {
    for (i64 j = 0; j < columns_; ++j) {
      sums[j] += totals_[position_of<T>(j, columns_)];
      squares[j] += totals_[stride_ + position_of<T>(j, columns_)];
    }
  }

 private:
  i64 columns_, stride_;
  Buffer<double> totals_;
};

template <class T>
class MomentsWorker {
 public:
  static constexpr i64 kRows = Stage<T>::kRows;

  explicit MomentsWorker(const Block& block)
      : block_(block), x_(block.x, kRows), y_(block.y, kRows),
        x_sums_(block.x.columns), y_sums_(block.y.columns) {}

  void run(i64 begin, i64 end, const T* scale, double* norms) {
    double weight = 0;
    for (i64 first = begin; first < end; first += kRows) {
      const i64 count = std::min(kRows, end - first);
      T root[kRows] = {}, staged[round_up(kRows, kLanes<T>)];
      for (i64 r = 0; r < count; ++r) {
        root[r] = T(block_.root_weight(first + r));
        weight += double(root[r]) * root[r];
      }
      y_sums_.template add<false>(y_.view(first, count), root);
      const Prefetch next = x_.prefetch(first + count, std::min(first + 2 * count, end));
      x_sums_.template add<true>(x_.view(first, count), root, next, scale, staged);
      if (norms) std::copy_n(staged, count, norms + first);
    }
    weight_ = weight;
  }

  // out has two rows as wide as [X 1 Y]: sums, then squares.
  void add_into(double* out) const {
    const i64 d = block_.x.columns, width = d + 1 + block_.y.columns;
    x_sums_.add_into(out, out + width);
    out[d] += weight_, out[width + d] += weight_;
    y_sums_.add_into(out + d + 1, out + width + d + 1);
  }

 private:
  const Block& block_;
  Reader<T> x_, y_;
  ColumnSums<T> x_sums_, y_sums_;
  double weight_ = 0;
};

template <class T>
void moments(const Block& block, const double* column_scale, double* sums, double* norms) {
  const i64 d = block.x.columns, parts = useful_threads(block.threads, block.rows * d);
  auto workers = make_workers<MomentsWorker<T>>(parts, block);
  Buffer<T> scale(round_up(d, kLanes<T>));
  for (i64 j = 0; norms && j < d; ++j) scale[position_of<T>(j, d)] = T(column_scale[j]);
  parallel_ranges(block.rows, parts, [&](i64 part, i64 begin, i64 end) {
    workers[part].run(begin, end, scale, norms);
  });
  for (const auto& worker : workers) worker.add_into(sums);
}
