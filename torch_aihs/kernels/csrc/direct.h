// Many small ridge problems, each solved whole and in float64 by one thread. system.py has the
// method. Nothing here raises: a problem that cannot be trusted gets an error of infinity.
#pragma once

#include "tiles.h"

// Mirrors the structure in native.py. The block holds the problems' rows, one after another.
struct DirectArguments {
  void* coef;       // problems x features x targets, in the working precision
  void* intercept;  // problems x targets, likewise
  double* errors;   // problems x targets
  i64 problems, fit_intercept;
  double alpha, most_amplification;
};

// A float64 matrix, with enough zeros below and beside it that no tile needs a mask.
class Padded {
 public:
  static constexpr int kRows = 3, kVectors = 2, kWidth = kVectors * kLanes<double>;

  Padded(i64 rows, i64 columns)
      : rows(rows), columns(columns), stride(padded_stride<double>(round_up(columns, kWidth))),
        values_(round_up(rows, kRows) * stride) {}

  double* operator[](i64 row) const { return values_ + row * stride; }
  void clear() const { std::fill_n((*this)[0], rows * stride, 0.0); }

  // this = abᵀ. With `upper`, the entries below the diagonal may be left as they were.
  void set_inner(const Padded& a, const Padded& b, bool upper = false) const {
    Prefetch none;
    for (i64 i = 0; i < rows; i += kRows) {
      for (i64 j = upper ? i : 0; j < columns; j += 4) {
        with_size<4>(columns - j, [&](auto count) {
          InnerProducts<double, kRows, count> tile;
          tile.template add<1>(Copy<double>{a[0], a.stride}, i, 0, a.columns, b[j], b.stride, none);
          tile.finish(at(i, j), stride);
        });
      }
    }
  }

  // this = aᵀb, likewise.
  void set_outer(const Padded& a, const Padded& b, bool upper = false) const {
    for (i64 i = 0; i < rows; i += 6) {
      with_size<6>(rows - i, [&](auto size) {
        constexpr int count = size;
        for (i64 j = upper ? i / kWidth * kWidth : 0; j < columns; j += kWidth) {
          Vec<double> sum[count][kVectors] = {};
          b.combine(a[0] + i, a.stride, 0, b.rows, j, sum);
          UNROLL for (int r = 0; r < count; ++r) {
            UNROLL for (int v = 0; v < kVectors; ++v) store(at(i + r, j, v), sum[r][v]);
          }
        }
      });
    }
  }

  // Takes the sum of factor[p * step] * (row first + p) from columns [begin, end) of a row.
  void eliminate(i64 row, const double* factor, i64 step, i64 first, i64 count, i64 begin,
                 i64 end) const {
    for (i64 j = begin / kWidth * kWidth; j < end; j += kWidth) {
      Vec<double> sum[1][kVectors] = {};
      combine(factor, step, first, count, j, sum);
      UNROLL for (int v = 0; v < kVectors; ++v) store(at(row, j, v), load(at(row, j, v)) - sum[0][v]);
    }
  }

  void scale(i64 row, double factor) const {
    for (i64 j = 0; j < columns; j += kLanes<double>) store(at(row, j), factor * load(at(row, j)));
  }

  const i64 rows, columns, stride;

 private:
  double* at(i64 row, i64 column, int vector = 0) const {
    return (*this)[row] + column + vector * kLanes<double>;
  }

  template <int Rows>
  ALWAYS_INLINE void combine(const double* factor, i64 step, i64 first, i64 count, i64 column,
                             Vec<double> (&sum)[Rows][kVectors]) const {
    Prefetch none;
    const double* from = at(first, column);
    auto row = [from, apart = stride](i64 p, int v) INLINED {
      return load(from + p * apart + v * kLanes<double>);
    };
    outer_products<MultiplyAdd, 1>(factor, step, row, count, sum, none);
  }

  Buffer<double> values_;
};

// Columns of the problem at hand, centred and scaled by the square roots of the weights.
class Centred : public Padded {
 public:
  Centred(const Matrix& matrix, i64 rows)
      : Padded(rows, matrix.columns), mean(stride), squares(stride), reader_(matrix, 0),
        rest_(stride) {}

  // False if a column is not finite, or is too large or small to square.
  bool read(i64 first, const double* root, double total, bool centre) {
    double *__restrict shift = mean, *__restrict rest = rest_, *__restrict sums = squares;
    const i64 width = columns;
    reader_.read(first, rows, nullptr, (*this)[0], stride);
    std::fill_n(rest, width, 0.0), std::fill_n(sums, width, 0.0);
    if (centre) {
      // Measured from one of its own values, a constant column stays exactly zero.
      std::copy_n((*this)[std::max_element(root, root + rows) - root], width, shift);
      for (i64 i = 0; i < rows; ++i) {
        const double *__restrict row = (*this)[i], share = root[i] * root[i] / total;
        for (i64 j = 0; j < width; ++j) rest[j] += share * (row[j] - shift[j]);
      }
    }
    for (i64 i = 0; i < rows; ++i) {
      double *__restrict row = (*this)[i], scale = root[i];
      for (i64 j = 0; j < width; ++j) {
        row[j] = scale * (row[j] - shift[j] - rest[j]);
        sums[j] += row[j] * row[j];
      }
    }
    for (i64 j = 0; j < width; ++j) {
      shift[j] += rest[j];
      for (i64 i = 0; !(sums[j] > 1e-200 && sums[j] < 1e200) && i < rows; ++i) {
        if ((*this)[i][j] != 0) return false;
      }
    }
    return true;
  }

  Buffer<double> mean, squares;

 private:
  Reader<double> reader_;
  Buffer<double> rest_;
};

template <class T>
class DirectWorker {
 public:
  DirectWorker(const Block& block, const DirectArguments& arguments)
      : block_(block), arguments_(arguments), n_(block.rows / arguments.problems),
        d_(block.x.columns), k_(block.y.columns), dual_(n_ - arguments.fit_intercept < d_),
        m_(dual_ ? n_ : d_), x_(block.x, n_), y_(block.y, n_), factor_(m_, m_), inverse_(m_, m_),
        unknown_(m_, k_), step_(m_, k_), coef_(k_, d_), products_(dual_ ? 0 : k_, d_),
        residuals_(n_, k_), root_(n_), reciprocal_(m_) {}

  void run(i64 problem) {
    if (!read(problem * n_) || !factorise()) {
      std::fill_n(arguments_.errors + problem * k_, k_, INFINITY);
      return;
    }
    unknown_.clear();
    for (i64 i = 0; i < n_; ++i) std::copy_n(y_[i], k_, residuals_[i]);
    for (int turn = 0; turn < (std::is_same_v<T, double> ? 2 : 1); ++turn) {
      find_residual();
      forward(), backward();
      take_step();
    }
    find_residual();
    if (!dual_) forward();
    for (i64 target = 0; target < k_; ++target) write(problem, target);
  }

 private:
  bool read(i64 first) {
    total_ = 0;
    for (i64 i = 0; i < n_; ++i) {
      root_[i] = block_.root_weight(first + i);
      total_ += root_[i] * root_[i];
    }
    const bool centre = arguments_.fit_intercept;
    return total_ > 1e-200 && total_ < 1e200 && x_.read(first, root_, total_, centre) &&
           y_.read(first, root_, total_, centre);
  }

  bool factorise() {
    // What a failed problem left beside the matrix may not be finite.
    factor_.clear(), inverse_.clear();
    dual_ ? factor_.set_inner(x_, x_, true) : factor_.set_outer(x_, x_, true);
    double lift = 0;
    for (i64 i = 0; dual_ && arguments_.fit_intercept && i < m_; ++i) lift += factor_[i][i] / m_;
    amplification_ = 0;
    for (i64 i = 0; i < m_; ++i) {
      double* row = factor_[i];
      for (i64 j = i; lift && j < m_; ++j) row[j] += lift / total_ * root_[i] * root_[j];
      inverse_[i][i] = std::sqrt(row[i] += arguments_.alpha);
      factor_.eliminate(i, factor_[0] + i, factor_.stride, 0, i, i, m_);
      inverse_.eliminate(i, factor_[0] + i, factor_.stride, 0, i, 0, i);
      if (!(row[i] > 0)) return false;
      reciprocal_[i] = 1 / std::sqrt(row[i]);
      std::fill_n(row, i, 0.0);
      factor_.scale(i, reciprocal_[i]), inverse_.scale(i, reciprocal_[i]);
      for (i64 j = 0; j <= i; ++j) amplification_ += inverse_[i][j] * inverse_[i][j];
    }
    return amplification_ < arguments_.most_amplification;
  }

  void find_residual() {
    if (!dual_) products_.set_outer(residuals_, x_);
    step_.clear();
    for (i64 i = 0; i < m_; ++i) {
      for (i64 t = 0; t < k_; ++t) {
        const double pull = dual_ ? residuals_[i][t] : products_[t][i];
        step_[i][t] = pull - arguments_.alpha * unknown_[i][t];
      }
    }
  }

  void forward() {
    for (i64 i = 0; i < m_; ++i) {
      step_.eliminate(i, factor_[0] + i, factor_.stride, 0, i, 0, k_);
      step_.scale(i, reciprocal_[i]);
    }
  }

  void backward() {
    for (i64 i = m_ - 1; i >= 0; --i) {
      step_.eliminate(i, factor_[i] + i + 1, 1, i + 1, m_ - 1 - i, 0, k_);
      step_.scale(i, reciprocal_[i]);
    }
  }

  void take_step() {
    for (i64 i = 0; i < m_; ++i) {
      for (i64 t = 0; t < k_; ++t) {
        unknown_[i][t] += step_[i][t];
        if (!dual_) coef_[t][i] = unknown_[i][t];
      }
    }
    if (dual_) coef_.set_outer(unknown_, x_);
    residuals_.set_inner(x_, coef_);
    for (i64 i = 0; i < n_; ++i) {
      for (i64 t = 0; t < k_; ++t) residuals_[i][t] = y_[i][t] - residuals_[i][t];
    }
  }

  void write(i64 problem, i64 target) const {
    double size = 0, misfit = 0, wrong = 0, terms = 0, intercept = y_.mean[target];
    for (i64 i = 0; i < n_; ++i) {
      const double residual = residuals_[i][target], fitted = y_[i][target] - residual;
      size += fitted * fitted, misfit += residual * residual;
    }
    for (i64 i = 0; i < m_; ++i) wrong += step_[i][target] * step_[i][target];
    T* out = static_cast<T*>(arguments_.coef) + problem * d_ * k_ + target;
    for (i64 j = 0; j < d_; ++j) {
      const double value = coef_[target][j], rounded = out[j * k_] = T(value);
      size += arguments_.alpha * value * value, terms += x_.squares[j] * value * value;
      wrong += x_.squares[j] * (rounded - value) * (rounded - value);
      intercept -= x_.mean[j] * rounded;
    }
    const double floor = 0x1p-52 * (std::sqrt(terms) / 2 +
                                    2 * std::sqrt(dual_ ? 0 : misfit * amplification_ / n_));
    const double absolute = std::hypot(std::sqrt(wrong), floor);
    const double error = y_.squares[target] == 0 ? 0 : absolute / std::sqrt(size);
    const T held = static_cast<T*>(arguments_.intercept)[problem * k_ + target] = T(intercept);
    const bool is_finite = std::isfinite(held) && std::isfinite(error) && std::isfinite(size);
    arguments_.errors[problem * k_ + target] = is_finite ? error : INFINITY;
  }

  const Block& block_;
  const DirectArguments& arguments_;
  const i64 n_, d_, k_;
  const bool dual_;
  const i64 m_;
  Centred x_, y_;
  Padded factor_, inverse_, unknown_, step_, coef_, products_, residuals_;
  Buffer<double> root_, reciprocal_;
  double total_ = 0, amplification_ = 0;
  char apart_[2 * kCacheLine];  // what is written often stays off the next worker's lines
};

template <class T>
void direct(const Block& block, const DirectArguments& arguments) {
  const i64 parts =
      std::min(arguments.problems, useful_threads(block.threads, block.rows * block.x.columns));
  auto workers = make_workers<DirectWorker<T>>(parts, block, arguments);
  parallel_ranges(arguments.problems, parts, [&](i64 part, i64 begin, i64 end) {
    for (i64 problem = begin; problem < end; ++problem) workers[part].run(problem);
  });
}
