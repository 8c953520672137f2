// Laguerre cells of the unit square or cube, which may be periodic, and transport to them, over geogram.
//
// Cell i is where |x - seed_i|^2 - weight_i is least. geogram triangulates the seeds, clips the
// polyhedra and solves the linear systems. It has no polygon class, so polygons are clipped here.

#include <geogram/NL/nl.h>
#include <geogram/NL/nl_ext.h>
#include <geogram/basic/command_line.h>
#include <geogram/basic/command_line_args.h>
#include <geogram/basic/logger.h>
#include <geogram/delaunay/delaunay_2d.h>
#include <geogram/delaunay/periodic_delaunay_3d.h>
#include <geogram/mesh/mesh_reorder.h>
#include <omp.h>

#include <algorithm>
#include <cmath>
#include <memory>
#include <numeric>
#include <vector>

namespace {

using GEO::index_t;
using GEO::NO_INDEX;
using GEO::vec2;
using GEO::vec3;
using Numbers = std::vector<double>;

constexpr double LINEAR_TOLERANCE = 1e-3;
constexpr int MOST_STEPS = 100, MOST_HALVINGS = 30, CHUNK = 256;

struct Facet {
    index_t neighbour;
    double area, distance;  // the second is between the seeds, or a seed and the other's image
};

// The cells are numbered along a Hilbert curve, which keeps neighbours close in memory.
class Diagram {
public:
    const index_t n, d;
    Numbers seeds, volumes, centroids;
    std::vector<std::vector<Facet>> facets;

    Diagram(index_t n, index_t d, const double* points)
        : n(n), d(d), seeds(n * d), volumes(n), centroids(n * d), facets(n), order(n) {
        std::iota(order.begin(), order.end(), 0);
        GEO::compute_Hilbert_order(n, points, order, 0, n, d, d);
        for (index_t i = 0; i < n; ++i) std::copy_n(points + d * order[i], d, &seeds[d * i]);
    }
    virtual ~Diagram() = default;

    // Find the cells. Returns false, and leaves them unfinished, if a seed is hidden by others.
    virtual bool update(const Numbers& weights) = 0;

    Numbers sorted(const double* values) const {
        Numbers result(n);
        for (index_t i = 0; i < n; ++i) result[i] = values[order[i]];
        return result;
    }

    void write_centroids(double* out) const {
        for (index_t i = 0; i < n; ++i) std::copy_n(&centroids[d * i], d, out + d * order[i]);
    }

private:
    GEO::vector<index_t> order;
};

class Polygons : public Diagram {
public:
    Polygons(index_t n, const double* points)
        : Diagram(n, 2, points), mesh(new GEO::RegularWeightedDelaunay2d(3)), lifted(3 * n) {
        mesh->set_stores_neighbors(false);
        mesh->set_stores_cicl(false);
        mesh->set_reorder(false);  // the seeds are sorted already
        mesh->abort_if_empty_cell(true);
        for (index_t i = 0; i < n; ++i) std::copy_n(&seeds[2 * i], 2, &lifted[3 * i]);
    }

    bool update(const Numbers& weights) override {
        const double heaviest = *std::max_element(weights.begin(), weights.end());
        for (index_t i = 0; i < n; ++i) lifted[3 * i + 2] = std::sqrt(heaviest - weights[i]);
        mesh->set_vertices(n, lifted.data());
        if (mesh->has_empty_cells() || !find_fans()) return false;
#pragma omp parallel
        {
            Polygon polygon, spare;
#pragma omp for schedule(dynamic, CHUNK)
            for (index_t i = 0; i < n; ++i) {
                clip(i, weights, polygon, spare);
                measure(i, polygon);
            }
        }
        return true;
    }

private:
    struct Corner {
        vec2 at;         // relative to the seed
        index_t across;  // the cell beyond the edge that begins here
    };
    using Polygon = std::vector<Corner>;

    GEO::SmartPointer<GEO::RegularWeightedDelaunay2d> mesh;
    Numbers lifted;
    std::vector<index_t> fans;  // for each seed, a triangle from which one turn meets all of its

    bool find_fans() {
        fans.assign(n, NO_INDEX);
        for (index_t t = 0; t < mesh->nb_cells(); ++t) {
            for (index_t k = 0; k < 3; ++k) {
                index_t& first = fans[mesh->cell_vertex(t, k)];
                if (first == NO_INDEX || mesh->cell_adjacent(t, (k + 2) % 3) == NO_INDEX) first = t;
            }
        }
        return std::find(fans.begin(), fans.end(), NO_INDEX) == fans.end();
    }

    void clip(index_t i, const Numbers& weights, Polygon& polygon, Polygon& spare) const {
        const vec2 seed(&seeds[2 * i]);
        polygon.clear();
        for (vec2 corner : {vec2(0, 0), vec2(1, 0), vec2(1, 1), vec2(0, 1)})
            polygon.push_back({corner - seed, NO_INDEX});
        auto cut_by = [&](index_t j) {
            const vec2 normal = vec2(&seeds[2 * j]) - seed;
            cut(polygon, normal, (length2(normal) + weights[i] - weights[j]) / 2, j, spare);
            polygon.swap(spare);
        };
        index_t t = fans[i];
        do {
            const index_t k = mesh->index(t, i), next = mesh->cell_adjacent(t, (k + 1) % 3);
            cut_by(mesh->cell_vertex(t, (k + 1) % 3));
            if (next == NO_INDEX) cut_by(mesh->cell_vertex(t, (k + 2) % 3));
            t = next;
        } while (t != NO_INDEX && t != fans[i]);
    }

    // Keep the part where <normal, x> <= level.
    static void cut(const Polygon& whole, vec2 normal, double level, index_t j, Polygon& kept) {
        kept.clear();
        if (whole.empty()) return;
        const Corner* tail = &whole.back();
        double was = dot(normal, tail->at) - level;
        for (const Corner& head : whole) {
            const double is = dot(normal, head.at) - level;
            if ((was > 0) != (is > 0)) {
                const vec2 crossing = tail->at + was / (was - is) * (head.at - tail->at);
                kept.push_back({crossing, is > 0 ? j : tail->across});
            }
            if (is <= 0) kept.push_back(head);
            tail = &head;
            was = is;
        }
    }

    void measure(index_t i, const Polygon& polygon) {
        double doubled = 0;
        vec2 moment(0, 0);
        facets[i].clear();
        facets[i].reserve(polygon.size());
        for (size_t k = 0, last = polygon.size() - 1; k < polygon.size(); last = k++) {
            const auto& [tail, across] = polygon[last];
            const vec2 head = polygon[k].at;
            doubled += det(tail, head);
            moment += det(tail, head) * (tail + head);
            if (across == NO_INDEX) continue;
            const vec2 apart = vec2(&seeds[2 * across]) - vec2(&seeds[2 * i]);
            facets[i].push_back({across, length(head - tail), length(apart)});
        }
        volumes[i] = doubled / 2;
        for (index_t a = 0; a < 2; ++a)
            centroids[2 * i + a] = seeds[2 * i + a] + moment[a] / (3 * doubled);
    }
};

class Polyhedra : public Diagram {
public:
    Polyhedra(index_t n, const double* points, bool periodic)
        : Diagram(n, 3, points), periodic(periodic), mesh(new GEO::PeriodicDelaunay3d(periodic)) {
        mesh->set_keeps_infinite(!periodic);
        mesh->use_exact_predicates_for_convex_cell(false);
        mesh->set_stores_cicl(false);
        mesh->set_vertices(n, seeds.data());  // this picks the order of insertion, once for all
    }

    bool update(const Numbers& weights) override {
        mesh->set_weights(weights.data());
        mesh->compute();
        if (mesh->has_empty_cells()) return false;
#pragma omp parallel
        {
            VBW::ConvexCell cell;
            GEO::PeriodicDelaunay3d::IncidentTetrahedra star;
            cell.use_exact_predicates(false);
#pragma omp for schedule(dynamic, CHUNK)
            for (index_t i = 0; i < n; ++i) {
                mesh->copy_Laguerre_cell_from_Delaunay(i, cell, star);
                measure(i, cell);
            }
        }
        return true;
    }

private:
    const bool periodic;
    GEO::SmartPointer<GEO::PeriodicDelaunay3d> mesh;

    // If it is, its vertices have been computed.
    static bool is_inside(VBW::ConvexCell& cell) {
        for (index_t t = 0; t < cell.nb_t(); ++t)
            if (cell.triangle_is_infinite(t)) return false;
        cell.compute_geometry();
        for (index_t t = 0; t < cell.nb_t(); ++t) {
            const vec3 p = cell.triangle_point(VBW::ushort(t));
            if (std::min({p.x, p.y, p.z}) < 0 || std::max({p.x, p.y, p.z}) > 1) return false;
        }
        return true;
    }

    void measure(index_t i, VBW::ConvexCell& cell) {
        static const GEO::vec4 walls[] = {{1, 0, 0, 0},  {0, 1, 0, 0},  {0, 0, 1, 0},
                                          {-1, 0, 0, 1}, {0, -1, 0, 1}, {0, 0, -1, 1}};
        const index_t planes = cell.nb_v();  // the first is at infinity, and the walls come last
        volumes[i] = 0;
        facets[i].clear();
        if (cell.empty()) return;
        if (periodic) {
            cell.compute_geometry();
        } else if (!is_inside(cell)) {
            for (const GEO::vec4& wall : walls) cell.clip_by_plane(wall);
            if (cell.empty()) return;
            cell.compute_geometry();
        }
        vec3 moment;
        cell.compute_mg(volumes[i], moment);
        for (index_t a = 0; a < 3; ++a) centroids[3 * i + a] = moment[a] / volumes[i];
        facets[i].reserve(planes - 1);
        for (index_t plane = 1; plane < planes; ++plane) {
            if (!cell.vertex_is_contributing(plane)) continue;
            const index_t image = cell.v_global_index(plane);
            const double distance = length(mesh->vertex(image) - mesh->vertex(i));
            facets[i].push_back({image % n, cell.facet_area(plane), distance});
        }
    }
};

std::unique_ptr<Diagram> new_diagram(int n, int d, const double* points) {
    if (d == 2) return std::make_unique<Polygons>(n, points);
    return std::make_unique<Polyhedra>(n, points, false);
}

// The Newton step in the weights, by Krylov iterations with an algebraic multigrid (AMGCL).
// The system is in units of a cell's size, so that its entries are near 1 for any n.
Numbers newton_step(const Diagram& cells, const Numbers& targets) {
    const index_t n = cells.n;
    const double weight_unit = std::pow(n, -2.0 / cells.d);
    const NLContext context = nlNewContext();
    nlSolverParameteri(NL_NB_VARIABLES, NLint(n));
    nlSolverParameteri(NL_SOLVER, NL_AMGCL_EXT);
    nlSolverParameteri(NL_MAX_ITERATIONS, 500);
    nlSolverParameterd(NL_THRESHOLD, LINEAR_TOLERANCE);
    nlEnable(NL_NO_VARIABLES_INDIRECTION);
    nlBegin(NL_SYSTEM);
    nlBegin(NL_MATRIX_PATTERN);
    for (index_t i = 0; i < n; ++i) nlSetRowLength(i, NLuint(cells.facets[i].size()) + 1);
    nlEnd(NL_MATRIX_PATTERN);
    nlBegin(NL_MATRIX);
    for (index_t i = 0; i < n; ++i) {
        double diagonal = i == 0;  // a spring on one weight, since a common shift changes nothing
        for (const auto& [j, area, distance] : cells.facets[i]) {
            const double coupling = n * weight_unit * area / (2 * distance);
            nlAddIJCoefficient(i, j, -coupling);
            diagonal += coupling;
        }
        nlAddIJCoefficient(i, i, diagonal);
        nlAddIRightHandSide(i, n * (targets[i] - cells.volumes[i]));
    }
    nlEnd(NL_MATRIX);
    nlEnd(NL_SYSTEM);
    nlSolve();
    Numbers step(n);
    for (index_t i = 0; i < n; ++i) step[i] = weight_unit * nlGetVariable(i);
    nlDeleteContext(context);
    return step;
}

struct Errors {
    double norm = 0, worst = 0, lightest = 1;  // the worst is relative to the cell's target

    Errors(const Numbers& volumes, const Numbers& targets) {
        for (size_t i = 0; i < volumes.size(); ++i) {
            const double miss = volumes[i] - targets[i];
            norm += miss * miss;
            worst = std::max(worst, std::abs(miss) / targets[i]);
            lightest = std::min({lightest, volumes[i], targets[i]});
        }
        norm = std::sqrt(norm);
    }
};

// Kitagawa, Merigot and Thibert's damping: halve the step until no cell is under the floor, and
// the error has fallen by half of what the linear model promises.
bool advance(Diagram& cells, const Numbers& targets, double floor, Numbers& weights) {
    const Numbers step = newton_step(cells, targets), start = weights;
    const double before = Errors(cells.volumes, targets).norm;
    for (int halvings = 0; halvings < MOST_HALVINGS; ++halvings) {
        const double share = std::ldexp(1.0, -halvings);
        for (index_t i = 0; i < cells.n; ++i) weights[i] = start[i] + share * step[i];
        if (!cells.update(weights)) continue;
        const Errors now(cells.volumes, targets);
        if (now.lightest >= floor && now.norm <= (1 - share / 2) * before) return true;
    }
    return false;
}

// From the Voronoi cells. Returns the number of steps, or -1 if the tolerance was not reached.
int solve(Diagram& cells, const double* volumes, double* centroids, double tolerance) {
    const Numbers targets = cells.sorted(volumes);
    Numbers weights(cells.n);
    if (!cells.update(weights)) return -1;
    const double floor = Errors(cells.volumes, targets).lightest / 2;
    int steps = 0;
    for (; Errors(cells.volumes, targets).worst > tolerance; ++steps)
        if (steps == MOST_STEPS || !advance(cells, targets, floor, weights)) return -1;
    cells.write_centroids(centroids);
    return steps;
}

}  // namespace

extern "C" {

void start(int threads) {
    GEO::initialize(GEO::GEOGRAM_INSTALL_NONE);
    GEO::Logger::instance()->set_quiet(true);
    for (const char* group : {"standard", "algo"}) GEO::CmdLine::import_arg_group(group);
    GEO::Process::set_max_threads(threads);
    omp_set_num_threads(threads);
}

// Returns 0, or -1 if a seed is hidden.
int diagram(int n, int d, const double* points, const double* weights, double* centroids) {
    const auto cells = new_diagram(n, d, points);
    if (!cells->update(cells->sorted(weights))) return -1;
    cells->write_centroids(centroids);
    return 0;
}

int transport(int n, int d, const double* points, const double* volumes, double* centroids,
              double tolerance) {
    return solve(*new_diagram(n, d, points), volumes, centroids, tolerance);
}

// geogram has periods in 3D alone.
int periodic_transport(int n, int d, const double* points, const double* volumes,
                       double* centroids, double tolerance) {
    if (d != 3) return -1;
    Polyhedra cells(n, points, true);
    return solve(cells, volumes, centroids, tolerance);
}

}
