import grimp
import networkx


def test_no_files_import_each_other():
    """Imports for types and inside functions count, and so does a folder's `__init__.py`."""
    modules = grimp.build_graph("gfs_stream", "gfs_sim", cache_dir=None)
    imports = networkx.DiGraph(
        {name: modules.find_modules_directly_imported_by(name) for name in modules.modules}
    )
    assert imports.has_edge("gfs_stream.cli.commands.run", "gfs_stream.daemon.core.setup")
    assert [
        group for group in networkx.strongly_connected_components(imports) if len(group) > 1
    ] == []
