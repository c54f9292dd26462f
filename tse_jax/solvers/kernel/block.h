// 2x2 blocks and 2-vectors. T is a double, or a SIMD vector that holds one problem a lane.
#pragma once

#include <cstring>

namespace tse {

using Lanes2 = double __attribute__((vector_size(16)));
using Lanes4 = double __attribute__((vector_size(32)));
using Lanes8 = double __attribute__((vector_size(64)));

template <class T>
struct Pair {
  T x, y;
  void operator+=(const Pair& v) { x += v.x, y += v.y; }
  void operator-=(const Pair& v) { x -= v.x, y -= v.y; }
};

// [a b; c d]
template <class T>
struct Block {
  T a, b, c, d;
  void operator+=(const Block& m) { a += m.a, b += m.b, c += m.c, d += m.d; }
  Block t() const { return {a, c, b, d}; }
  Block inverse() const {
    const T r = 1.0 / (a * d - b * c);
    return {d * r, -b * r, -c * r, a * r};
  }
  Pair<T> operator*(const Pair<T>& v) const { return {a * v.x + b * v.y, c * v.x + d * v.y}; }
  Block operator*(const Block& m) const {
    return {a * m.a + b * m.c, a * m.b + b * m.d, c * m.a + d * m.c, c * m.b + d * m.d};
  }
};

// Multiplication by a complex number, as a block.
template <class T>
inline Block<T> AsBlock(const Pair<T>& z) {
  return {z.x, -z.y, z.y, z.x};
}

template <class T>
inline Block<T> Outer(const Pair<T>& u, const Pair<T>& v) {
  return {u.x * v.x, u.x * v.y, u.y * v.x, u.y * v.y};
}

// out -= l * r: the inner loop of the factorisation.
template <class T>
inline void SubtractProduct(Block<T>& out, const Block<T>& l, const Block<T>& r) {
  out = {out.a - l.a * r.a - l.b * r.c, out.b - l.a * r.b - l.b * r.d,
         out.c - l.c * r.a - l.d * r.c, out.d - l.c * r.b - l.d * r.d};
}

// A lone problem has no lanes to fill, so the block itself is the SIMD vector.
inline void SubtractProduct(Block<double>& out, const Block<double>& l, const Block<double>& r) {
  Lanes4 o, v;
  std::memcpy(&o, &out, sizeof o);
  std::memcpy(&v, &l, sizeof v);
  o = o - Lanes4{v[0], v[0], v[2], v[2]} * Lanes4{r.a, r.b, r.a, r.b} -
      Lanes4{v[1], v[1], v[3], v[3]} * Lanes4{r.c, r.d, r.c, r.d};
  std::memcpy(&out, &o, sizeof o);
}

}  // namespace tse
