// Block LDL' without pivoting, its solve, and its selected inverse.
#pragma once

#include "block.h"
#include "plan.h"

namespace tse {

// Left-looking and in place. Afterwards a diagonal block holds the inverse of its pivot, and the
// others hold L. `pivot` and `work` have room for a block a node.
template <class T>
inline void Factor(const Plan& plan, Block<T>* l, Block<T>* pivot, Block<T>* work) {
  const int32_t* node = plan.block_node.data;
  for (int64_t j = 0; j < plan.nodes(); ++j) {
    const int32_t first = plan.column[j], last = plan.column[j + 1];
    for (int32_t p = first; p < last; ++p) work[node[p]] = l[p];
    for (int32_t u = plan.update[j]; u < plan.update[j + 1]; ++u) {
      const int32_t k = plan.update_node[u], top = plan.update_block[u], end = plan.column[k + 1];
      const Block<T> right = pivot[k] * l[top].t();
      for (int32_t p = top; p < end; ++p) SubtractProduct(work[node[p]], l[p], right);
    }
    pivot[j] = work[j];
    pivot[j].b = pivot[j].c;
    const Block<T> inverse = l[first] = pivot[j].inverse();
    for (int32_t p = first + 1; p < last; ++p) l[p] = work[node[p]] * inverse;
  }
}

template <class T>
inline void Substitute(const Plan& plan, const Block<T>* l, Pair<T>* x) {
  const int32_t* node = plan.block_node.data;
  for (int64_t j = 0; j < plan.nodes(); ++j) {
    const Pair<T> v = x[j];
    const int32_t first = plan.column[j], last = plan.column[j + 1];
    for (int32_t p = first + 1; p < last; ++p) x[node[p]] -= l[p] * v;
    x[j] = l[first] * v;
  }
  for (int64_t j = plan.nodes() - 1; j >= 0; --j) {
    Pair<T> v = x[j];
    const int32_t last = plan.column[j + 1];
    for (int32_t p = plan.column[j] + 1; p < last; ++p) v -= l[p].t() * x[node[p]];
    x[j] = v;
  }
}

// Takahashi's recurrence: replaces the factor by the blocks of the inverse on the same pattern.
template <class T>
inline void InvertSelected(const Plan& plan, Block<T>* z, Block<T>* work) {
  const int32_t* node = plan.block_node.data;
  for (int64_t j = plan.nodes() - 1; j >= 0; --j) {
    const int32_t first = plan.column[j], last = plan.column[j + 1];
    for (int32_t p = first + 1; p < last; ++p) work[node[p]] = z[p], z[p] = Block<T>{};
    for (int32_t p = first + 1; p < last; ++p) {
      const int32_t k = node[p], end = plan.column[k + 1];
      int32_t at = plan.column[k];
      const Block<T> l_kj = work[k];
      Block<T> z_kj = z[p];
      SubtractProduct(z_kj, z[at], l_kj);
      // The rest of column j is a subset of column k, and both are sorted.
      for (int32_t q = p + 1; q < last; ++q) {
        while (at + 1 < end && node[at] != node[q]) ++at;
        SubtractProduct(z[q], z[at], l_kj);
        SubtractProduct(z_kj, z[at].t(), work[node[q]]);
      }
      z[p] = z_kj;
      SubtractProduct(z[first], l_kj.t(), z_kj);
    }
    z[first].b = z[first].c;
  }
}

}  // namespace tse
