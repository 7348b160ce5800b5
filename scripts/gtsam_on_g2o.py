"""Run one of GTSAM's solvers on a g2o file, and write its poses as vertex lines. For bench_poses.py.

python scripts/gtsam_on_g2o.py lm|shonan map.g2o estimate.g2o

`lm` is Levenberg-Marquardt from the file's estimate, or from odometry. `shonan` averages the rotations alone.
"""

import sys
from pathlib import Path

import gtsam

_MAX_RANK = 10


def isotropic(edge: gtsam.BetweenFactorPose3) -> gtsam.BetweenFactorPose3:
    """Shonan averaging takes no other noise. The weight is in proportion to that of our model `rotations`."""
    precision = 3 / edge.noiseModel().covariance()[:3, :3].trace()
    return gtsam.BetweenFactorPose3(*edge.keys(), edge.measured(), gtsam.noiseModel.Isotropic.Precision(6, precision))


def main(solver: str, path: str, out: str) -> None:
    spatial = "SE3" in Path(path).read_text()[:1000]
    graph, values = gtsam.readG2o(path, spatial)
    Pose = gtsam.Pose3 if spatial else gtsam.Pose2
    if solver == "lm":
        first = min(values.keys())
        start = values.atPose3(first) if spatial else values.atPose2(first)
        prior = gtsam.PriorFactorPose3 if spatial else gtsam.PriorFactorPose2
        graph.add(prior(first, start, gtsam.noiseModel.Unit.Create(6 if spatial else 3)))
        found = gtsam.LevenbergMarquardtOptimizer(graph, values).optimize()
    else:
        if spatial:
            parameters = gtsam.ShonanAveragingParameters3(gtsam.LevenbergMarquardtParams.CeresDefaults())
            shonan = gtsam.ShonanAveraging3([isotropic(graph.at(k)) for k in range(graph.size())], parameters)
        else:  # Given a path, this one does not take the file for g2o.
            parameters = gtsam.ShonanAveragingParameters2(gtsam.LevenbergMarquardtParams.CeresDefaults())
            shonan = gtsam.ShonanAveraging2([graph.at(k) for k in range(graph.size())], parameters)
        start, found = gtsam.Values(), gtsam.Values()
        for key in values.keys():  # noqa: SIM118
            start.insert(key, (values.atPose3(key) if spatial else values.atPose2(key)).rotation())
        turns, _ = shonan.run(start, 2 + spatial, _MAX_RANK)
        for key in turns.keys():  # noqa: SIM118
            found.insert(key, Pose(turns.atRot3(key) if spatial else turns.atRot2(key), [0.0] * (2 + spatial)))
    with open(out, "w") as file:
        for key in found.keys():  # noqa: SIM118
            if spatial:
                q = (pose := found.atPose3(key)).rotation().toQuaternion()
                print("VERTEX_SE3:QUAT", key, *pose.translation(), q.x(), q.y(), q.z(), q.w(), file=file)
            else:
                print("VERTEX_SE2", key, *(pose := found.atPose2(key)).translation(), pose.theta(), file=file)


if __name__ == "__main__":
    main(*sys.argv[1:])
