//! Includes, templates and equipment. They are expanded to a flat plant file before the model is built.

mod list;
mod template;
mod tree;

pub use list::Row as ListRow;

use super::error::Origins;
use super::error::{PlantError, nearest};
use super::{Source, toml_tree};
use crate::model::error::Written;
use std::path::{Path, PathBuf};
use template::Filler;
use tree::{Entry, Flat, Precedence, Table, Value};

pub(super) const KEYS: [&str; 4] = ["include", "templates", "equipment", "equipment_from"];
const MOST_FILES: usize = 1_000;
const DEEPEST: usize = 32;

/// How the files that a plant file names are read.
pub trait Files {
    /// Its text, and a path that is the same however the file is reached.
    fn read(&self, path: &Path) -> Result<(String, PathBuf), String>;
    /// The rows of a spreadsheet's `text`, and whether something else than commas parts their cells.
    fn rows(&self, text: &str) -> Result<(Vec<ListRow>, bool), String>;
}

/// For a plant that is given as text alone.
pub struct NoFiles;

impl Files for NoFiles {
    fn read(&self, _: &Path) -> Result<(String, PathBuf), String> {
        Err("a plant that is given as text can read no other file; `reconcild check --expanded` makes it one"
            .into())
    }

    fn rows(&self, _: &str) -> Result<(Vec<ListRow>, bool), String> {
        Ok((Vec::new(), false))
    }
}

struct Fault {
    origin: Written,
    cause: String,
    remedy: String,
}

type Outcome<T> = Result<T, Fault>;

impl Fault {
    fn new(origin: Written, cause: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self { origin, cause: cause.into(), remedy: remedy.into() }
    }
}

struct Expansion<'a> {
    files: &'a dyn Files,
    origins: Origins,
    /// The files that have been included, and those that are being so.
    seen: Vec<PathBuf>,
    open: Vec<PathBuf>,
    /// All that the included files and the spreadsheets have.
    included: Table,
}

/// The flat file of a plant whose `source` is named by its path. None if it is flat already.
pub fn expand(source: &Source, files: &dyn Files) -> Result<Option<Source>, PlantError> {
    // Most files are flat, and a large one should not be parsed twice.
    if !KEYS.iter().any(|key| source.text.contains(key)) {
        return Ok(None);
    }
    let mut expansion = Expansion {
        files,
        origins: Origins::default(),
        seen: Vec::new(),
        open: Vec::new(),
        included: Table::new(),
    };
    let plant = expansion.parse(source.clone())?;
    if !KEYS.iter().any(|key| plant.contains_key(*key)) {
        return Ok(None);
    }
    expansion.open.extend(files.read(Path::new(&source.name)).ok().map(|(_, path)| path));
    let flat = expansion.flatten(plant)?;
    let origins = Origins { pieces: flat.origins, ..expansion.origins };
    Ok(Some(Source { name: source.name.clone(), text: flat.text, origins: Some(origins.into()) }))
}

fn take_table(root: &mut Table, key: &str) -> Outcome<Table> {
    match root.shift_remove(key) {
        None => Ok(Table::new()),
        Some(Entry { value: Value::Table(table), .. }) => Ok(table),
        Some(Entry { origin, .. }) => {
            Err(Fault::new(origin, format!("`{key}` must be a table"), "write { key = value }"))
        }
    }
}

impl Expansion<'_> {
    fn error(&self, Fault { origin, cause, remedy }: Fault) -> PlantError {
        let file = &self.origins.files[origin.file];
        let id = origin
            .equipment
            .map_or(String::new(), |number| format!("for equipment `{}`: ", self.origins.ids[number]));
        file.error(origin.offset..origin.offset, id + &cause, &remedy)
    }

    fn parse(&mut self, source: Source) -> Result<Table, PlantError> {
        let document = toml_tree::parse(&source.text).map_err(|mistake| source.locate(mistake))?;
        let Entry { value, .. } = Entry::new(&document, self.origins.files.len(), &source.text);
        drop(document);
        self.origins.files.push(source);
        Ok(if let Value::Table(root) = value { root } else { Table::new() })
    }

    fn flatten(&mut self, mut plant: Table) -> Result<Flat, PlantError> {
        self.read_named_files(&mut plant)?;
        let mut flat = std::mem::take(&mut self.included);
        let mut declared = |key: &str| {
            let mut table = take_table(&mut flat, key)?;
            tree::merge(&mut table, take_table(&mut plant, key)?, Precedence::Amending, &[key]);
            Ok(table)
        };
        let (templates, equipment) = (declared("templates"), declared("equipment"));
        let (mut templates, equipment) =
            (templates.map_err(|fault| self.error(fault))?, equipment.map_err(|fault| self.error(fault))?);
        let mut built_in =
            self.parse(Source::new("the built-in templates", include_str!("templates.toml")))?;
        for (name, template) in take_table(&mut built_in, "templates").unwrap_or_default() {
            templates.entry(name).or_insert(template);
        }
        self.origins.ids = equipment.keys().cloned().collect();
        let mut bytes = 0;
        for (number, (id, piece)) in equipment.iter().enumerate() {
            let filled =
                fill(number, id, piece, &templates, &mut bytes).map_err(|fault| self.error(fault))?;
            tree::merge(&mut flat, filled, Precedence::Equal, &[]);
        }
        tree::merge(&mut flat, plant, Precedence::Amending, &[]);
        tree::settle_lists(&mut flat);
        drop_variables_that_are_streams(&mut flat).map_err(|fault| self.error(fault))?;
        Flat::new(&flat).map_err(|dispute| {
            let cause = format!(
                "`{}` differs from what {} gives it",
                dispute.key,
                self.origins.place(dispute.origins[0])
            );
            self.error(Fault::new(
                dispute.origins[1],
                cause,
                "make the two agree, or give that key in the plant file itself",
            ))
        })
    }

    /// Takes the keys that name other files out of a file's `root`, and reads those.
    fn read_named_files(&mut self, root: &mut Table) -> Result<(), PlantError> {
        for key in ["include", "equipment_from"] {
            let names = match root.shift_remove(key) {
                Some(Entry { value: Value::List(names), .. }) => names,
                one => one.into_iter().collect(),
            };
            for entry in names {
                let fault = |cause: String, remedy: &str| self.error(Fault::new(entry.origin, cause, remedy));
                let name = entry
                    .text()
                    .ok_or_else(|| fault(format!("`{key}` takes paths"), "write them in double quotes"))?;
                let folder =
                    Path::new(&self.origins.files[entry.origin.file].name).parent().unwrap_or(Path::new(""));
                let path = folder.join(name.replace('\\', "/"));
                let (text, identity) = self
                    .files
                    .read(&path)
                    .map_err(|cause| fault(cause, "a path goes from this file's folder"))?;
                if self.open.contains(&identity) {
                    return Err(fault(
                        format!("the includes form a circle, back to {}", path.display()),
                        "remove one of them",
                    ));
                } else if self.seen.contains(&identity) {
                    continue;
                } else if self.seen.len() == MOST_FILES || self.open.len() > DEEPEST {
                    return Err(fault(
                        format!("at most {MOST_FILES} files can be included, {DEEPEST} deep"),
                        "join some of them",
                    ));
                }
                let source = Source::new(path.display().to_string(), &text);
                let rows = (key == "equipment_from").then(|| self.files.rows(&source.text)).transpose();
                let rows = rows.map_err(|cause| fault(cause, "save it as CSV"))?;
                self.origins.has_other_files = true;
                self.seen.push(identity.clone());
                self.open.push(identity);
                let piece = self.read_piece(source, rows)?;
                self.open.pop();
                tree::merge(&mut self.included, piece, Precedence::Equal, &[]);
            }
        }
        Ok(())
    }

    /// An included file, or the `rows` of a spreadsheet.
    fn read_piece(
        &mut self,
        source: Source,
        rows: Option<(Vec<ListRow>, bool)>,
    ) -> Result<Table, PlantError> {
        let Some((rows, has_decimal_commas)) = rows else {
            let mut piece = self.parse(source)?;
            return self.read_named_files(&mut piece).map(|()| piece);
        };
        let origin = Written { file: self.origins.files.len(), ..Written::default() };
        self.origins.files.push(source);
        let equipment =
            list::equipment_of(&rows, origin.file, has_decimal_commas).map_err(|fault| self.error(fault))?;
        Ok([("equipment".into(), Entry { value: Value::Table(equipment), origin })].into())
    }
}

/// The piece of plant file for the equipment of this `number`.
fn fill(number: usize, id: &str, piece: &Entry, templates: &Table, bytes: &mut usize) -> Outcome<Table> {
    let origin = Written { equipment: Some(number), ..piece.origin };
    let names = || templates.keys().map(String::as_str);
    let all = || format!("the templates are: {}", names().collect::<Vec<_>>().join(", "));
    let Some((given, name)) = piece.table().and_then(|given| Some((given, given.get("template")?.text()?)))
    else {
        return Err(Fault::new(origin, "say which `template` it has", all()));
    };
    let Some(mut template) = templates.get(name).and_then(Entry::table).cloned() else {
        let remedy = nearest(name, names()).map_or_else(all, |near| format!("did you mean `{near}`?"));
        return Err(Fault::new(origin, format!("unknown template `{name}`"), remedy));
    };
    if let Some((key, entry)) = template.iter().find(|(key, _)| KEYS.contains(&key.as_str())) {
        return Err(Fault::new(
            entry.origin,
            format!("a template cannot have `{key}`"),
            "move that out of the template",
        ));
    }
    let defaults = take_table(&mut template, "parameters")?;
    let filled =
        Filler::new(number, id, &defaults, given, bytes).and_then(|mut filler| filler.table(&template));
    filled.map_err(|fault| Fault { origin: Written { equipment: Some(number), ..fault.origin }, ..fault })
}

/// A template's variable may be given the name of a stream, and then is that stream.
fn drop_variables_that_are_streams(root: &mut Table) -> Outcome<()> {
    let [Some(streams), Some(Entry { value: Value::Table(variables), .. })] =
        root.get_disjoint_mut(["streams", "variables"])
    else {
        return Ok(());
    };
    let stream = |name: &String, variable: &Entry| variable.origin.equipment.and(streams.table()?.get(name));
    fn unit(entry: &Entry) -> Option<&str> {
        entry.table()?.get("unit")?.text()
    }
    for (name, variable) in &*variables {
        if let Some((wanted, given)) = unit(variable).zip(stream(name, variable).and_then(unit))
            && wanted != given
        {
            let cause = format!("the template takes `{name}` in {wanted}, but that stream is in {given}");
            return Err(Fault::new(
                variable.origin,
                cause,
                format!("give the stream the unit {wanted}; its sensor may have another"),
            ));
        }
    }
    variables.retain(|name, variable| stream(name, variable).is_none());
    Ok(())
}
