// Each separator starts halfway between two distant vertices, and is then thinned by moves of single vertices
// (Fiduccia and Mattheyses, 1982).
#include "linalg/dissection.hpp"

#include <algorithm>
#include <array>
#include <queue>
#include <utility>

#include "runtime/parallel.hpp"

namespace merkit::detail {
namespace {

class Dissector {
 public:
  explicit Dissector(const Pattern& pattern)
      : neighbours_(pattern.size()),
        side_(pattern.size(), kOutside),
        level_(pattern.size()),
        lean_(pattern.size()),
        gains_(pattern.size()),
        depth_(pattern.size(), kNeverCut) {
    for (int j = 0; j < pattern.size(); ++j) {
      for (int entry = pattern.starts[j] + 1; entry < pattern.starts[j + 1]; ++entry) {
        neighbours_[j].push_back(pattern.rows[entry]);
        neighbours_[pattern.rows[entry]].push_back(j);
      }
    }
  }

  std::vector<int> stages() {
    // A vertex that meets most others, such as a level of a small crossed factor, would hide every separator.
    size_t edges = 0;
    for (const Vertices& list : neighbours_) edges += list.size();
    Vertices ordinary;
    for (int v = 0; v < static_cast<int>(depth_.size()); ++v) {
      if (neighbours_[v].size() * depth_.size() > kHubDegree * edges) {
        depth_[v] = 0;
      } else {
        ordinary.push_back(v);
      }
    }
    dissect(ordinary, 1);
    int deepest = 0;
    for (const int depth : depth_) deepest = std::max(deepest, depth);
    for (int& depth : depth_) depth = depth == kNeverCut ? 0 : deepest + 1 - depth;
    return depth_;
  }

 private:
  using Vertices = std::vector<int>;
  enum Side : unsigned char { kNear, kFar, kSeparator, kOutside };

  static constexpr int kNeverCut = -1;
  static constexpr int kMaxDepth = 40;
  static constexpr size_t kSmallPart = 200;
  static constexpr size_t kHubDegree = 20;  // times the mean
  static constexpr size_t kCuts = 3;
  static constexpr int kMaxPasses = 20;
  static constexpr int kPatience = 300;  // moves without a gain

  void dissect(const Vertices& part, int depth) {
    if (part.size() <= kSmallPart || depth > kMaxDepth) return;
    checkInterrupt();
    std::vector<Vertices> pieces;
    for (const int v : part) side_[v] = kFar;
    for (const int v : part) {
      if (side_[v] == kFar) pieces.push_back(search(v));
    }
    for (const int v : part) side_[v] = kOutside;
    for (const Vertices& piece : pieces) {
      if (piece.size() <= kSmallPart) continue;
      for (const Vertices& half : bisect(piece, depth)) dissect(half, depth + 1);
    }
  }

  /// Lists the far vertices connected to `root` by their distance from it, and makes them near.
  Vertices search(int root) {
    Vertices reached{root};
    side_[root] = kNear;
    level_[root] = 0;
    for (size_t next = 0; next < reached.size(); ++next) {
      for (const int w : neighbours_[reached[next]]) {
        if (side_[w] != kFar) continue;
        side_[w] = kNear;
        level_[w] = level_[reached[next]] + 1;
        reached.push_back(w);
      }
    }
    return reached;
  }

  /// Returns the vertex of a connected piece that is farthest from `root`, and leaves each one's distance.
  int farthestFrom(int root, const Vertices& piece) {
    for (const int v : piece) side_[v] = kFar;
    return search(root).back();
  }

  /// Sets the sides of a cut between `root` and the vertex farthest from it, and returns the separator's
  /// size.
  Index cutFrom(int root, Vertices& piece) {
    const int opposite = farthestFrom(root, piece);
    for (const int v : piece) lean_[v] = level_[v];
    farthestFrom(opposite, piece);
    for (const int v : piece) lean_[v] -= level_[v];
    const auto middle = piece.begin() + static_cast<Index>(piece.size() / 2);
    std::nth_element(piece.begin(), middle, piece.end(),
                     [&](int v, int w) { return std::pair(lean_[v], v) < std::pair(lean_[w], w); });
    std::for_each(middle, piece.end(), [&](int v) { side_[v] = kFar; });
    std::for_each(piece.begin(), middle,
                  [&](int v) { side_[v] = neighboursOn(kFar, v) > 0 ? kSeparator : kNear; });
    for (int pass = 0; pass < kMaxPasses; ++pass) {
      const int gained = thin(piece, kFar);
      if (gained + thin(piece, kNear) == 0) break;
    }
    return std::count_if(piece.begin(), piece.end(), [&](int v) { return side_[v] == kSeparator; });
  }

  /// Takes the best of a few cuts through a connected piece, and returns the two halves.
  std::array<Vertices, 2> bisect(Vertices piece, int depth) {
    std::array<Vertices, 3> best;
    const Vertices seeds = piece;
    for (size_t attempt = 0; attempt < kCuts; ++attempt) {
      const Index size = cutFrom(farthestFrom(seeds[seeds.size() * attempt / kCuts], piece), piece);
      if (attempt > 0 && size >= static_cast<Index>(best[kSeparator].size())) continue;
      best = {};
      for (const int v : seeds) best[side_[v]].push_back(v);
    }
    for (const int v : piece) side_[v] = kOutside;
    for (const int v : best[kSeparator]) depth_[v] = depth;
    return {std::move(best[kNear]), std::move(best[kFar])};
  }

  int neighboursOn(Side side, int v) const {
    return static_cast<int>(
        std::count_if(neighbours_[v].begin(), neighbours_[v].end(), [&](int w) { return side_[w] == side; }));
  }

  /// Moves vertices from the separator to one side, each drawing its neighbours on the other side in after
  /// it. Keeps the moves up to the smallest separator seen, and returns by how much that is smaller.
  int thin(const Vertices& piece, Side to) {
    const Side from = to == kNear ? kFar : kNear;
    const auto gainOf = [&](int v) { return 1 - neighboursOn(from, v); };
    std::priority_queue<std::pair<int, int>> moves;
    auto room = static_cast<Index>(0.6 * static_cast<double>(piece.size()));
    for (const int v : piece) {
      if (side_[v] == kSeparator) moves.emplace(gains_[v] = gainOf(v), v);
      if (side_[v] == to) --room;
    }
    std::vector<std::pair<int, Side>> undo;
    int gained = 0, best = 0;
    for (int idle = 0; !moves.empty() && room > 0 && idle < kPatience;) {
      const auto [gain, v] = moves.top();
      moves.pop();
      if (side_[v] != kSeparator || gain != gains_[v]) continue;
      undo.emplace_back(v, std::exchange(side_[v], to));
      for (const int drawn : neighbours_[v]) {
        if (side_[drawn] != from) continue;
        undo.emplace_back(drawn, std::exchange(side_[drawn], kSeparator));
        moves.emplace(gains_[drawn] = gainOf(drawn), drawn);
        for (const int w : neighbours_[drawn]) {
          if (side_[w] == kSeparator) moves.emplace(++gains_[w], w);
        }
      }
      --room;
      ++idle;
      gained += gain;
      if (gained <= best) continue;
      best = gained;
      idle = 0;
      undo.clear();
    }
    for (; !undo.empty(); undo.pop_back()) side_[undo.back().first] = undo.back().second;
    return best;
  }

  std::vector<Vertices> neighbours_;
  std::vector<Side> side_;
  std::vector<int> level_, lean_, gains_, depth_;
};

}  // namespace

std::vector<int> dissectionStages(const Pattern& pattern) { return Dissector(pattern).stages(); }

}  // namespace merkit::detail
