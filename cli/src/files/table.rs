//! The table over files that DataFusion can read.

use std::path::Path;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions, UInt32Array};
use datafusion::arrow::compute::take_record_batch;
use datafusion::arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::catalog::TableProvider;
use datafusion::common::{Column, ScalarValue, TableReference};
use datafusion::datasource::listing::{
    ListingOptions, ListingTable, ListingTableConfig, ListingTableUrl, PartitionedFile,
};
use datafusion::datasource::table_schema::TableSchema;
use datafusion::datasource::{ViewTable, provider_as_source};
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, Union, cast, lit};
use datafusion::object_store::ObjectStoreExt;
use itertools::Itertools;
use url::Url;

use super::delimited::typed;
use super::file_set::FileSet;
use super::listing::{Listing, Member};
use super::merge::{Likeness, check_names, merged};
use super::names::column_names;
use super::options::ReadOptions;
use super::problem::{Problem, Result};
use super::readable::{Format, Readable};

pub struct Builder<'a> {
    /// As the user wrote it.
    pub path: &'a Path,
    pub listing: &'a Listing,
    pub options: &'a ReadOptions,
    pub state: &'a SessionState,
}

/// Files that one scan can read.
struct Group {
    format: Format,
    schema: SchemaRef,
    /// Each with its position among all.
    files: Vec<(usize, PartitionedFile)>,
}

impl Builder<'_> {
    /// Adds to the remarks of `files` what it finds.
    pub async fn build(&self, files: &mut [(Member, Readable)]) -> Result<Arc<dyn TableProvider>> {
        let name = &self.path.to_string_lossy();
        if let ([(_, file)], false) = (&*files, self.listing.is_plural) {
            let (_, schema) = self.look_at(file).await?;
            return with_plain_names(name, self.listed(&file.path, file.format, schema, &Schema::empty())?);
        }
        let mut groups: Vec<Group> = vec![];
        for (position, (member, file)) in files.iter().enumerate() {
            let (own, schema) = self.look_at(file).await.map_err(|problem| problem.of(&member.path))?;
            match groups
                .iter_mut()
                .find(|group| group.format == file.format && group.schema.fields() == schema.fields())
            {
                Some(group) => group.files.push((position, own)),
                None => groups.push(Group { format: file.format, schema, files: vec![(position, own)] }),
            }
        }
        let schema = self.schema_of(&groups, files)?;
        let keys = self.keys(files, &schema)?;
        if let Some(folder) = self.as_one_folder(&groups, files, &keys)? {
            return with_plain_names(name, folder);
        }

        let mut plans = vec![];
        for group in groups {
            let set = Arc::new(self.file_set(group, &keys).await?);
            plans.push(Arc::new(in_common_form(name, set, schema.fields().iter().chain(keys.schema_ref().fields()))?));
        }
        let plan = match plans.len() {
            1 => Arc::unwrap_or_clone(plans.remove(0)),
            _ => LogicalPlan::Union(Union::try_new_with_loose_types(plans)?),
        };
        Ok(Arc::new(ViewTable::new(plan, None)))
    }

    async fn look_at(&self, file: &Readable) -> Result<(PartitionedFile, SchemaRef)> {
        let url = url(&file.path)?;
        let store = self.state.runtime_env().object_store(&url)?;
        let object = store.head(url.prefix()).await.map_err(Problem::new)?;
        let schema = match &file.schema {
            Some(schema) => Arc::clone(schema),
            None => {
                file.format.reader(self.state).infer_schema(self.state, &store, std::slice::from_ref(&object)).await?
            }
        };
        Ok((object.into(), schema))
    }

    /// DataFusion's own table for a file or a folder, into which rows can be inserted too.
    fn listed(&self, path: &Path, format: Format, schema: SchemaRef, keys: &Schema) -> Result<Arc<dyn TableProvider>> {
        let keys = keys.fields().iter().map(|key| (key.name().clone(), key.data_type().clone())).collect();
        let options = ListingOptions::new(format.reader(self.state)).with_table_partition_cols(keys);
        // The cache knows a file by its path and its last change, but not by the options that it was read with.
        let is_text = matches!(format, Format::Csv { .. } | Format::Json(_));
        let statistics = self.state.runtime_env().cache_manager.get_file_statistic_cache().filter(|_| !is_text);
        let config = ListingTableConfig::new(url(path)?).with_listing_options(options.with_file_extension(""));
        Ok(Arc::new(ListingTable::try_new(config.with_schema(schema))?.with_cache(statistics)))
    }

    /// That table, if the path is a folder of nothing but like files that DataFusion would read as we do.
    fn as_one_folder(
        &self,
        groups: &[Group],
        files: &[(Member, Readable)],
        keys: &RecordBatch,
    ) -> Result<Option<Arc<dyn TableProvider>>> {
        let is_as_written =
            |(member, file): &(Member, Readable)| member.path == file.path && self.is_plain(member, keys);
        let ([group], true) = (groups, self.path.is_dir() && files.iter().all(is_as_written)) else { return Ok(None) };
        if count_files(self.path, keys.num_columns()) != Some(files.len()) {
            return Ok(None);
        }
        // Its own list of the folder may be an old one.
        self.state.runtime_env().cache_manager.get_list_files_cache().iter().for_each(|cache| cache.clear());
        self.listed(self.path, group.format, Arc::clone(&group.schema), keys.schema_ref()).map(Some)
    }

    /// Whether the folders of `member` are exactly `key=value` for each of `keys`.
    fn is_plain(&self, member: &Member, keys: &RecordBatch) -> bool {
        let folders = member.keys.iter().map(|(key, value)| format!("{key}={value}"));
        let is_simple =
            |value: &str| !value.is_empty() && value.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
        member.keys.iter().map(|own| &own.0).eq(keys.schema_ref().fields().iter().map(|key| key.name()))
            && member.keys.iter().all(|own| is_simple(&own.1))
            && keys.schema_ref().fields().iter().all(|key| key.data_type().is_string() || key.data_type().is_integer())
            && keys.columns().iter().all(|key| key.null_count() == 0)
            && member.path.parent() == Some(&folders.fold(self.path.to_owned(), |path, folder| path.join(folder)))
    }

    /// The columns of all `groups`, under their plain names.
    fn schema_of(&self, groups: &[Group], files: &mut [(Member, Readable)]) -> Result<Schema> {
        let paths = groups.iter().map(|group| files[group.files[0].0].0.path.clone()).collect_vec();
        let schemas =
            paths.iter().zip(groups).map(|(path, own)| (path.as_path(), plainly_named(&own.schema))).collect_vec();
        let names = schemas.iter().map(|(path, own)| (*path, own.fields().iter().map(|own| &own.name()[..]).collect()));
        check_names(&names.collect_vec(), self.options.likeness(Likeness::Overlapping))?;
        let all = merged(&schemas)?;
        for (group, (_, own)) in groups.iter().zip(&schemas) {
            let lacking =
                all.fields().iter().map(|field| field.name()).filter(|name| own.index_of(name).is_err()).join(", ");
            for (position, _) in group.files.iter().filter(|_| !lacking.is_empty()) {
                files[*position].1.remarks.push(format!("the file lacks the column(s) {lacking}, read as NULL"));
            }
        }
        Ok(all)
    }

    /// A row for each file, with the keys of its folders that are no columns of `stored`.
    fn keys(&self, files: &[(Member, Readable)], stored: &Schema) -> Result<RecordBatch> {
        let names = files.iter().flat_map(|(member, _)| &member.keys).map(|own| &own.0).unique();
        let column = |name: &String| -> Result<(Field, ArrayRef)> {
            let value = |member: &Member| member.keys.iter().find(|own| own.0 == *name).map(|own| own.1.clone());
            let values = files.iter().map(|(member, _)| value(member).unwrap_or_default()).collect_vec();
            let array = typed(name, &values, self.options)?;
            Ok((Field::new(name, array.data_type().clone(), true), array))
        };
        let columns: Vec<_> = names.filter(|name| stored.index_of(name).is_err()).map(column).try_collect()?;
        let (fields, arrays): (Vec<_>, _) = columns.into_iter().unzip();
        let options = RecordBatchOptions::new().with_row_count(Some(files.len()));
        Ok(RecordBatch::try_new_with_options(Arc::new(Schema::new(fields)), arrays, &options)?)
    }

    async fn file_set(&self, group: Group, keys: &RecordBatch) -> Result<FileSet> {
        let (format, mut files) = (group.format.reader(self.state), vec![]);
        let store = self.state.runtime_env().object_store(url(Path::new("/"))?)?;
        let positions = UInt32Array::from_iter_values(group.files.iter().map(|own| own.0 as u32));
        for (position, mut file) in group.files {
            file.partition_values =
                keys.columns().iter().map(|key| ScalarValue::try_from_array(key, position)).try_collect()?;
            if self.state.config().collect_statistics() {
                let own = format.infer_stats(self.state, &store, Arc::clone(&group.schema), &file.object_meta).await?;
                file = file.with_statistics(Arc::new(own));
            }
            files.push(file);
        }
        let schema =
            TableSchema::builder(group.schema).with_table_partition_cols(keys.schema().fields().clone()).build();
        let keys =
            if keys.num_columns() == 0 { keys.slice(0, files.len()) } else { take_record_batch(keys, &positions)? };
        Ok(FileSet { format, schema, files, keys })
    }
}

/// The files that are not empty in `folder` and `depth` levels below it.
fn count_files(folder: &Path, depth: usize) -> Option<usize> {
    let count = |path: &Path| match path.is_dir() {
        true => count_files(path, depth.checked_sub(1)?),
        false => Some(usize::from(path.metadata().ok()?.len() > 0)),
    };
    folder.read_dir().ok()?.map(|entry| count(&entry.ok()?.path())).sum()
}

/// As a URL, a path with brackets or stars in it is not taken for a pattern.
fn url(path: &Path) -> Result<ListingTableUrl> {
    let path = path.canonicalize()?;
    let url = if path.is_dir() { Url::from_directory_path(path) } else { Url::from_file_path(path) };
    Ok(ListingTableUrl::try_new(url.map_err(|()| Problem::new("the path cannot be written as a URL"))?, None)?)
}

fn plainly_named(schema: &Schema) -> Schema {
    let names = column_names(schema.fields().iter().map(|field| field.name().as_str()));
    Schema::new(
        schema.fields().iter().zip(names).map(|(field, name)| field.as_ref().clone().with_name(name)).collect_vec(),
    )
}

/// The rows of `table` with the columns `wanted`, each found by its plain name.
fn in_common_form<'a>(
    name: &str,
    table: Arc<dyn TableProvider>,
    wanted: impl Iterator<Item = &'a Arc<Field>>,
) -> Result<LogicalPlan> {
    let (written, plain) = (table.schema(), plainly_named(&table.schema()));
    let column = |field: &Arc<Field>| -> Result<Expr> {
        let value = match plain.index_of(field.name()).map(|position| written.field(position)) {
            Ok(own) if own.data_type() == field.data_type() => Expr::Column(Column::from_name(own.name())),
            Ok(own) => cast(Expr::Column(Column::from_name(own.name())), field.data_type().clone()),
            Err(_) => lit(ScalarValue::try_from(field.data_type())?),
        };
        Ok(value.alias(field.name()))
    };
    let columns: Vec<_> = wanted.map(column).try_collect()?;
    Ok(LogicalPlanBuilder::scan(TableReference::bare(name), provider_as_source(table), None)?
        .project(columns)?
        .build()?)
}

/// The table under the names that [`column_names`] gives its columns.
///
/// The renaming is a view. The planner inlines it, so filters and projections still reach the scan.
pub fn with_plain_names(name: &str, table: Arc<dyn TableProvider>) -> Result<Arc<dyn TableProvider>> {
    let (written, plain) = (table.schema(), plainly_named(&table.schema()));
    if written.fields() == plain.fields() {
        return Ok(table);
    }
    Ok(Arc::new(ViewTable::new(in_common_form(name, table, plain.fields().iter())?, None)))
}
