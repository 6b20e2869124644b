//! Which way the source's imports point. Tests may import anything.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::Path,
};

/// A module's path, without `crate`.
type Module = Vec<String>;

/// The top folders as the table in the manual has them, the highest first.
fn layers() -> Vec<&'static str> {
    let page = include_str!("../../docs/architecture.md");
    let table =
        page.split("## The layout").nth(1).unwrap().split("\n\n").find(|it| it.starts_with('|'));
    table.unwrap().lines().filter_map(|line| line.split('`').nth(1)).collect()
}

fn read(folder: &Path, module: &Module, files: &mut BTreeMap<Module, String>) {
    for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        let name = path.file_stem().unwrap().to_str().unwrap().to_owned();
        let is_the_folders = name == "mod" || name == "main";
        let inner = Vec::from_iter(module.iter().cloned().chain((!is_the_folders).then_some(name)));
        if path.is_dir() {
            read(&path, &inner, files);
        } else if path.extension().is_some_and(|it| it == "rs") {
            files.insert(inner, fs::read_to_string(path).unwrap());
        }
    }
}

/// `a::{b, c::d}` is `a::b` and `a::c::d`.
fn flatten(tree: &str) -> Vec<Module> {
    let (mut paths, mut open, mut path) = (Vec::new(), vec![0], Module::new());
    for piece in tree.split_inclusive(['{', '}', ',', ';']) {
        let (names, mark) = piece.split_at(piece.len() - 1);
        let names = names.split(" as ").next().unwrap().split("::").map(str::trim);
        path.extend(names.filter(|name| !name.is_empty()).map(String::from));
        if mark == "{" {
            open.push(path.len());
            continue;
        }
        paths.extend((path.len() > *open.last().unwrap()).then(|| path.clone()));
        open.truncate(open.len() - usize::from(mark == "}"));
        path.truncate(*open.last().unwrap());
    }
    paths
}

/// The paths within the crate that `module` names in its unindented statements that begin so.
fn imports(module: &Module, text: &str, start: &str) -> Vec<Module> {
    let statements = text.split(start).skip(1).map(|rest| &rest[..=rest.find(';').unwrap()]);
    let absolute = statements.flat_map(flatten).filter_map(|path| {
        let mut from = match path[0].as_str() {
            "crate" => Module::new(),
            "self" => module.clone(),
            "super" => module[..module.len() - 1].to_vec(),
            _ => return None,
        };
        from.extend(path.into_iter().skip(1).filter(|name| name != "self"));
        Some(from)
    });
    absolute.collect()
}

/// The file that defines what `path` names.
fn home(files: &BTreeMap<Module, String>, path: &Module) -> Module {
    let depth = (0..=path.len()).rfind(|depth| files.contains_key(&path[..*depth])).unwrap();
    let module = path[..depth].to_vec();
    let exported = imports(&module, &files[&module], "\npub use ");
    let defined = exported.iter().find(|it| it.last() == path.get(depth));
    defined.map_or(module, |it| home(files, it))
}

#[test]
fn folders_import_one_way_and_no_two_files_import_each_other() {
    let mut files = BTreeMap::new();
    read(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), &Module::new(), &mut files);
    let is_for_tests = |module: &Module| {
        (0..module.len()).any(|depth| {
            let parent = &files[&module[..depth]];
            ["", "pub "]
                .iter()
                .any(|it| parent.contains(&format!("#[cfg(test)]\n{it}mod {};", module[depth])))
        })
    };
    let mut edges = BTreeSet::new();
    for (module, text) in files.iter().filter(|(module, _)| !is_for_tests(module)) {
        let homes = imports(module, text, "\nuse ").into_iter().map(|path| home(&files, &path));
        edges.extend(homes.filter(|to| to != module).map(|to| (module.clone(), to)));
    }
    assert!(edges.len() > 1000, "{}", edges.len());

    let layers = layers();
    let place = |module: &Module| {
        layers
            .iter()
            .position(|it| *it == module[0])
            .unwrap_or_else(|| panic!("the manual lacks {}", module[0]))
    };
    let wrong = edges.iter().filter(|(from, to)| {
        place(from) > place(to) || edges.contains(&(to.clone(), from.clone()))
    });
    let wrong = Vec::from_iter(
        wrong.map(|(from, to)| format!("{} imports {}", from.join("::"), to.join("::"))),
    );
    assert_eq!(wrong, [""; 0]);
}

#[test]
fn every_path_in_the_architecture_exists() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let quoted = include_str!("../../docs/architecture.md").split('`').skip(1).step_by(2);
    let paths =
        Vec::from_iter(quoted.filter(|it| it.contains('/') && !it.contains(char::is_whitespace)));
    let missing =
        paths.iter().filter(|it| !root.join(it).exists() && !root.join("src").join(it).exists());
    assert_eq!((paths.len() > 40, Vec::from_iter(missing)), (true, Vec::<&&str>::new()));
}
