project(
  'rpkrr',
  'c', 'cython',
  version: '0.2.0',
  meson_version: '>=1.3',
  default_options: ['buildtype=release', 'c_std=c11', 'warning_level=2'],
)

py = import('python').find_installation(pure: false)
cc = meson.get_compiler('c')
if cc.get_id() == 'msvc'
  error('MSVC has no vector extensions; build with clang-cl (set CC=clang-cl).')
endif
if cc.get_id() == 'gcc' and host_machine.system() in ['windows', 'cygwin']
  error('gcc on Windows spills AVX registers unaligned, which crashes; build with clang-cl (set CC=clang-cl).')
endif
libm = cc.find_library('m', required: false)
headers = include_directories('src')

# No -march=native and no -ffast-math: a wheel must run anywhere and must see NaN.
prefix = cc.get_id() == 'clang-cl' ? '/clang:' : ''
instruction_sets = {'baseline': []}
if host_machine.cpu_family() == 'x86_64'
  instruction_sets += {'avx2': ['-mavx2', '-mfma'], 'avx512': ['-mavx512f', '-mfma']}
endif
loops = []
foreach name, flags : instruction_sets
  args = ['-DRP_ISA=' + name]
  foreach flag : flags + ['-ffp-contract=fast', '-fno-math-errno', '-fno-trapping-math']
    args += prefix + flag
  endforeach
  if name == 'baseline' and get_option('emulate_lanes') > 0
    args += ['-DRP_EMULATE_LANES=@0@'.format(get_option('emulate_lanes')), '-Wno-psabi']
  endif
  loops += static_library(
    'loops_' + name, 'src/loops.c', c_args: args, gnu_symbol_visibility: 'hidden',
  )
endforeach
core = static_library(
  'core', 'src/dispatch.c', 'src/tail.c', link_with: loops, gnu_symbol_visibility: 'hidden',
)

# The `cython` on the PATH may belong to another Python, with another SciPy. So the probe and the
# modules that call LAPACK are both sent to the SciPy of the Python that they are built for.
find_scipy = 'import pathlib, scipy; print(pathlib.Path(scipy.__file__).parents[1])'
scipy_args = ['-I', run_command(py, '-c', find_scipy, check: true).stdout().strip()]
lapack_callers = ['linalg', 'sampler', 'reml', 'dense', 'roots']

# SciPy names LAPACK's integer from version 1.18, where it may have 64 bits. Before that it is int.
blas_int = 'from scipy.linalg.cython_lapack cimport blas_int'
if not meson.get_compiler('cython').compiles(blas_int, args: scipy_args, name: 'blas_int in SciPy')
  blas_int = 'ctypedef int blas_int'
endif
configure_file(
  input: 'rpkrr/_ext/lapack_types.pxd.in',
  output: 'lapack_types.pxd',
  configuration: {'BLAS_INT': blas_int},
)

# One module holds Cython's code for memory views, of which each of the others would compile a copy.
views = custom_target(
  output: 'views.c',
  command: meson.get_compiler('cython').cmd_array() + ['-3', '--generate-shared', '@OUTPUT@'],
)
py.extension_module('views', views, install: true, subdir: 'rpkrr/_ext')

cython_sources = ['_ext/lapack_types.pxd.in']
foreach name : [
  'loops', 'local', 'paths', 'dense', 'held_rows', 'laws', 'events', 'sandwich', 'spectra', 'tail',
  'sampler', 'overlap', 'search', 'distance', 'bands', 'alternative', 'jumps', 'guard', 'independent',
]
  cython_sources += '_ext' / name + '.pxd'
endforeach
extensions = [
  'loops', 'local', 'glm', 'reading', 'linalg', 'tail', 'search', 'guard', 'diagnostics', 'paths',
  'spacing', 'coding', 'cells', 'distance', 'powers', 'blocks', 'reml', 'dense', 'held_rows', 'laws',
  'events', 'sandwich', 'robust', 'spectra', 'alternative', 'sampler', 'overlap', 'independent',
  'bands', 'attributes', 'roots', 'jumps',
]
foreach name : extensions
  cython_sources += '_ext' / name + '.pyx'
  py.extension_module(
    name,
    'rpkrr/_ext' / name + '.pyx',
    cython_args: [
      '-Xboundscheck=False', '-Xwraparound=False', '-Xcdivision=True', '-Xinitializedcheck=False',
      '-I', meson.current_build_dir(), '--shared', 'rpkrr._ext.views',
    ] + (name in lapack_callers ? scipy_args : []),
    include_directories: headers,
    link_with: core,
    dependencies: libm,
    install: true,
    subdir: 'rpkrr/_ext',
  )
endforeach

caches = ['__pycache__']
foreach folder : [
  '_api', '_bases', '_bases/kernels', '_ext', '_families', '_fit', '_formula', '_inference',
  '_inference/error_models', '_input', '_input/dask', '_laws', '_results', '_runtime', '_solve',
  '_stored', '_stored/migrations', '_sweep', '_terms',
]
  caches += folder / '__pycache__'
endforeach
install_subdir(
  'rpkrr',
  install_dir: py.get_install_dir(),
  install_tag: 'python-runtime',
  exclude_files: cython_sources,
  exclude_directories: caches,
)
