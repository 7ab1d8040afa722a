"""The estimator for long records, and for records whose past is unknown.

A plain fit integrates once from the history. Here the whole *path* of the state is unknown too, its
past included, and the equation is a penalty on that path. A weak penalty lets the path follow the
data, which makes the cost smooth even for chaos. It is then raised until the path is a solution.

- `estimator`: `PathEstimator`, which joins all this to `fit`. Start here.
- `fitting`: the stages of such a fit. `loose_search`: the first, the global search.
- `mesh`: the path as piecewise polynomials. `record`: the experiments, as these files read them.
- `smoothing`, `guess`: the data's time scale, and the first path.
- `collocation`: the equation's defect at single points. It is quick, and serves the search.
- `windows`: the defect by multiple shooting, with the real solver. It gives the answer.
- `tiling`, `window_model`: where the windows lie, and the model as one of them sees it.
- `misfit`, `weights`, `cost`: the data's part of the cost, the equation's weight, and the total.
- `normal`, `descent`: the banded normal equations, and Levenberg-Marquardt steps on them.
- `fitted_path`, `forecast`, `saving`: what is kept of the path, what it predicts, and its file.

The model runs in JAX. The linear algebra is SciPy's, in float64, so none of this can be traced.
"""
