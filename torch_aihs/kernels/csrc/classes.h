// The weighted sum of each class's rows of [x - shift, 1].
#pragma once

#include "rows.h"

// Each thread takes its own classes, so that none needs a copy of the sums.
inline void class_sums(const Block& block, double* sums) {
  const i64 d = block.x.columns, parts = useful_threads(block.threads, block.rows * d);
  const i64* labels = static_cast<const i64*>(block.y.data);
  const Reader<double> reader(block.x, 0);
  parallel_for(parts, parts, [&](i64 part) {
    for (i64 row = 0; row < block.rows; ++row) {
      const i64 label = labels[row];
      if (label < 0 || label >= block.y.columns || label % parts != part) continue;
      const double weight = block.weight ? block.weight[row] : 1;
      reader.read<true>(row, 1, &weight, sums + label * (d + 1), 0);
      sums[label * (d + 1) + d] += weight;
    }
  });
}
