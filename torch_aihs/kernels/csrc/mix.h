// The rows of a sparse sketch, written out.
#pragma once

#include "rows.h"

template <class T>
void mix(const Block& block, const Mixture& mixture, T* out) {
  const i64 parts = useful_threads(block.threads, mixture.rows * mixture.terms * block.x.columns);
  auto stages = make_workers<Stage<T>>(parts, block, &mixture);
  parallel_ranges(mixture.rows, parts, [&](i64 part, i64 begin, i64 end) {
    Stage<T>& stage = stages[part];
    for (i64 first = begin; first < end; first += stage.kRows) {
      const i64 count = std::min(stage.kRows, end - first);
      stage.fill(first, count);
      for (i64 r = 0; r < count; ++r) {
        std::copy_n(stage.values + r * stage.stride, stage.width, out + (first + r) * stage.width);
      }
    }
  });
}
