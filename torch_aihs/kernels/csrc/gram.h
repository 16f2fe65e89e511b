// [X 1]ᵀ[X 1 Y], one triangle of it, with centring, weights and sketching done while packing.
#pragma once

#include "tiles.h"

// Up to kRows rows, cut into strips as wide as a register tile, each strip contiguous.
template <class T, class Op>
class Panel {
 public:
  // Integer products need a spare register, and have no latency for a wider tile to hide.
  static constexpr int kVectors = Op::kIntegers ? 2 : 3, kStrip = kVectors * kLanes<T>;
  static constexpr int kTileRows = kRegisters == 32 ? 8 : std::min(4, kLanes<T>);
  // Integer sums are exact, so they can go longer between moves into float64.
  static constexpr i64 kDepth = kSumRows * (1 + Op::kIntegers), kRows = kDepth * Op::kRowsPerLane;
  // Integers are paired once the whole panel is there to give their scale.
  static constexpr int kPaired = Op::kIntegers ? 1 : Op::kRowsPerLane;
  // One spare row keeps the strips from competing for the same cache sets.
  static constexpr i64 kStripSize = (kRows / kPaired + 1) * kStrip;
  // A band of strips stays in L2 while the tiles' rows stream past it.
  static constexpr i64 kBand = 384 * 1024 / (kDepth * kStrip * sizeof(T)) * kStrip;
  static constexpr i64 kTaskRows = 4 * kStrip;

  Panel(i64 height, i64 width)
      : height_(height), width_(width), values_(ceil_div(width, kStrip) * kStripSize),
        units_(round_up(width, kStrip)) {}

  void pack(const Stage<T>& stage, i64 first_row) {
    const i64 stride = stage.stride;
    const T* staged = stage.values;
    T* values = values_ + first_row / kPaired * kStrip;
    for (i64 j = 0; j < width_; j += kLanes<T>) {
      T* to = values + offset(j);
      UNROLL for (int r = 0; r < stage.kRows; r += kPaired, to += kStrip) {
        const T* from = staged + r * stride + j;
        if constexpr (kPaired == 2) {
          store(to, Op::pair(load(from), load(from + stride)));
        } else {
          store(to, load(from));
        }
      }
    }
  }

  // Call once the first `rows` rows are packed.
  void finish([[maybe_unused]] i64 rows, [[maybe_unused]] i64 threads) {
    if constexpr (Op::kIntegers) {
      parallel_ranges(ceil_div(width_, kLanes<T>), threads, [&](i64, i64 begin, i64 end) {
        for (i64 vector = begin; vector < end; ++vector) round(vector * kLanes<T>, rows);
      });
    }
  }

  i64 tasks() const { return ceil_div(width_, kBand) * ceil_div(height_, kTaskRows); }

  // Adds one task's share of the product of the first `rows` rows. Tasks write disjoint tiles.
  void multiply(i64 task, i64 rows, double* out, i64 stride, Prefetch& prefetch) const {
    const i64 per_band = ceil_div(height_, kTaskRows);
    const i64 left = task / per_band * kBand, right = std::min(left + kBand, width_);
    const i64 top = task % per_band * kTaskRows, bottom = std::min(top + kTaskRows, height_);
    const i64 depth = ceil_div(rows, Op::kRowsPerLane);
    for (i64 i = top; i < bottom; i += kTileRows) {
      for (i64 j = std::max(left, i / kLanes<T> * kLanes<T>); j < right;) {
        const i64 end = std::min((j / kStrip + 1) * kStrip, right);
        with_size<kVectors>(ceil_div(end - j, kLanes<T>), [&](auto vectors) {
          tile<vectors>(i, j, depth, out + i * stride + j, stride, prefetch);
        });
        j = end;
      }
    }
  }

 private:
  static i64 offset(i64 column) { return column / kStrip * kStripSize + column % kStrip; }

  void round(i64 column, i64 rows) {
    T* values = values_ + offset(column);
    auto row = [&](i64 r) INLINED { return load(values + r * kStrip); };
    Vec<T> squares = {}, scale = {};
    for (i64 r = 0; r < rows; r += 2) squares += row(r) * row(r) + row(r + 1) * row(r + 1);
    for (int lane = 0; lane < kLanes<T>; ++lane) {
      const T unit = units_[column + lane] = std::sqrt(squares[lane]) / Op::kNorm;
      scale[lane] = unit > 0 ? 1 / unit : 0;
    }
    for (i64 r = 0; r < rows; r += 2) {
      store(values + r / 2 * kStrip, Op::pair(scale * row(r), scale * row(r + 1)));
    }
  }

  template <int Vectors>
  __attribute__((noinline)) void tile(i64 i, i64 j, i64 depth, double* out, i64 stride,
                                      Prefetch& prefetch) const {
    UNROLL for (int r = 0; r < kTileRows; ++r) {
      UNROLL for (int c = 0; c < Vectors * kLanes<T>; c += 8) {
        __builtin_prefetch(out + r * stride + c, 1, 2);
      }
    }
    Vec<T> sum[kTileRows][Vectors] = {};
    const T* strip = values_ + offset(j);
    auto row = [&](i64 p, int v) INLINED { return load(strip + p * kStrip + v * kLanes<T>); };
    outer_products<Op, kTurns>(values_ + offset(i), kStrip, row, depth, sum, prefetch);
    UNROLL for (int r = 0; r < kTileRows; ++r) {
      UNROLL for (int v = 0; v < Vectors; ++v) {
        if constexpr (Op::kIntegers) {
          sum[r][v] = Op::to_float(sum[r][v]) * units_[i + r] * load<T>(units_ + j + v * kLanes<T>);
        }
        add_to<T>(out + r * stride + v * kLanes<T>, sum[r][v]);
      }
    }
  }

  i64 height_, width_;
  Buffer<T> values_, units_;
};

// Sums and squares of the staged columns, from the vector that holds column `first`.
template <class T>
class StagedSums {
 public:
  StagedSums(const Stage<T>& stage, i64 first) : first_(first), totals_(2 * stage.stride) {}

  void add(const Stage<T>& stage) {
    const i64 stride = stage.stride;
    const T *values = stage.values, *root_weight = values + stage.ones();
    for (i64 j = first_ / kLanes<T> * kLanes<T>; j < stride; j += kLanes<T>) {
      Vec<T> sum = {}, squares = {};
      UNROLL for (int r = 0; r < stage.kRows; ++r) {
        const Vec<T> value = load(values + r * stride + j);
        sum += root_weight[r * stride] * value;
        squares += value * value;
      }
      add_to<T>(totals_ + j, sum);
      add_to<T>(totals_ + stride + j, squares);
    }
  }

  void add_into(const Stage<T>& stage, double* out) const {
    for (i64 j = first_; j < stage.width; ++j) {
      out[j] += totals_[j];
      out[stage.width + j] += totals_[stage.stride + j];
    }
  }

 private:
  i64 first_;
  Buffer<double> totals_;
};

inline void mirror_upper_triangle(double* matrix, i64 size, i64 stride, i64 threads) {
  constexpr i64 kSide = 32;
  parallel_for(ceil_div(size, kSide), useful_threads(threads, size * size), [&](i64 task) {
    const i64 top = task * kSide, bottom = std::min(top + kSide, size);
    for (i64 left = 0; left < bottom; left += kSide) {
      for (i64 i = top; i < bottom; ++i) {
        for (i64 j = left; j < std::min(left + kSide, i); ++j) {
          matrix[i * stride + j] = matrix[j * stride + i];
        }
      }
    }
  });
}

// Both sides of `products` are padded to this, so that no tile needs a mask.
constexpr i64 kGramPadding = 16;

template <class T, class Op>
void gram(const Block& block, const Mixture* mixture, double* products, double* sums) {
  using Packed = Panel<T, Op>;
  const i64 rows = mixture ? mixture->rows : block.rows;
  const i64 height = block.x.columns + 1, width = height + block.y.columns;
  const i64 stride = round_up(width, kGramPadding), size = round_up(height, kGramPadding) * stride;
  const i64 parts = useful_threads(block.threads, rows * width);
  auto stages = make_workers<Stage<T>>(parts, block, mixture);
  // Exact products hold every moment but the squares of Y.
  const i64 summed_from = Op::kRowsPerLane == 1 ? height - 1 : 0;
  auto columns = make_workers<StagedSums<T>>(parts, stages[0], summed_from);
  auto take_moments = [&](double sign) {
    for (i64 j = 0; j < summed_from; ++j) {
      sums[j] += sign * products[j * stride + height - 1];
      sums[width + j] += sign * products[j * stride + j];
    }
  };
  take_moments(-1);  // of what `products` held before

  auto pack = [&](i64 part, Packed& panel, i64 panel_start, i64 begin, i64 end) {
    Stage<T>& stage = stages[part];
    for (i64 first = begin; first < end; first += stage.kRows) {
      stage.fill(first, std::min(stage.kRows, end - first));
      columns[part].add(stage);
      panel.pack(stage, first - panel_start);
    }
  };

  if (size <= 640 * 640 && rows >= 8 * parts * Packed::kRows) {
    // A small product: each thread takes its own rows and keeps its own copy.
    auto panels = make_workers<Packed>(parts, height, width);
    auto copies = make_workers<Buffer<double>>(parts, size);
    parallel_ranges(rows, parts, [&](i64 part, i64 begin, i64 end) {
      for (i64 first = begin; first < end; first += Packed::kRows) {
        const i64 last = std::min(first + Packed::kRows, end);
        pack(part, panels[part], first, first, last);
        panels[part].finish(last - first, 1);
        Prefetch prefetch;
        if (!mixture) prefetch = stages[part].x.prefetch(last, std::min(last + Packed::kRows, end));
        for (i64 task = 0; task < panels[part].tasks(); ++task) {
          panels[part].multiply(task, last - first, copies[part], stride, prefetch);
        }
      }
    });
    for (const double* copy : copies) {
      for (i64 i = 0; i < size; ++i) products[i] += copy[i];
    }
  } else {
    // A large one: the threads pack one panel together and share out its tiles.
    Packed panel(height, width);
    for (i64 first = 0; first < rows; first += Packed::kRows) {
      const i64 count = std::min(Packed::kRows, rows - first), step = Stage<T>::kRows;
      parallel_ranges(ceil_div(count, step), parts, [&](i64 part, i64 begin, i64 end) {
        pack(part, panel, first, first + begin * step, first + std::min(end * step, count));
      });
      panel.finish(count, parts);
      parallel_for(panel.tasks(), parts, [&](i64 task) {
        Prefetch none;
        panel.multiply(task, count, products, stride, none);
      });
    }
  }
  mirror_upper_triangle(products, height, stride, block.threads);
  take_moments(+1);
  for (i64 part = 0; part < parts; ++part) columns[part].add_into(stages[part], sums);
}
