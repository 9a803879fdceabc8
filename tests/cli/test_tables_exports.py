"""Programs' exports give their samples alone, and ordinary tables raise no alarm."""

import numpy as np
import pytest

from tests.table_files import (
    LABELS,
    NAMED,
    SAMPLES,
    Reader,
    X,
    assert_clean,
    changed,
    text,
    transposed,
    with_column,
)


@pytest.fixture
def read(tmp_path):
    return Reader(tmp_path)


RNG = np.random.default_rng(1)
GENES = [f"g{j}" for j in range(60)]
RUNS = ["WT_1", "WT_2", "WT_3", "KO_1", "KO_2", "KO_3"]
GROUPS = [LABELS[0], *([gene, "ab"[j % 2]] for j, gene in enumerate(GENES))]
# Features by samples, as intensities are: the features differ far more than the samples do.
LEVELS = np.exp(RNG.normal(7, 1.5, (60, 1)) + RNG.normal(0, 0.3, (60, 6))).round(2)
KINDS = {
    "name": lambda: GENES,
    "text": lambda: RNG.choice(["High", "Low"], 60),
    "count": lambda: RNG.integers(1, 40, 60),
    "length": lambda: RNG.integers(300, 6000, 60),
    "serial": lambda: range(60),
    "mass": lambda: RNG.uniform(100, 2500, 60).round(4),
    "small": lambda: RNG.uniform(0, 1, 60).round(4),
    "list": lambda: ["12;15", "7", "1,234"] * 20,
    "empty": lambda: [""] * 60,
    "mean": lambda: LEVELS.mean(axis=1).round(2),
    "alike": lambda: (LEVELS[:, 0] * RNG.uniform(0.8, 1.2, 60)).round(2),
}


def export(description, samples=RUNS):
    """A table from "title=kind|...". A title with {} is repeated for each sample."""
    columns = []
    for title, _, kind in (entry.rpartition("=") for entry in description.split("|")):
        for i, sample in enumerate(samples) if "{" in title else [(0, "")]:
            cells = LEVELS[:, i] if kind == "VALUES" else KINDS[kind]()
            columns.append([title.format(sample, n=i + 1), *cells])
    return transposed(columns)


EXPORTS = {
    "MaxQuant": "Protein IDs=name|Peptide counts (all)=list|Number of proteins=count|Peptides=count"
    "|Peptides {}=count|Sequence coverage [%]=small|Mol. weight [kDa]=mass|Q-value=small"
    "|Intensity=mean|Intensity {}=alike|iBAQ peptides=count|iBAQ {}=alike"
    "|LFQ intensity {}=VALUES|MS/MS count {}=count|Reverse=empty|id=serial|Peptide IDs=list",
    "MaxQuant without LFQ, through R": "Protein.IDs=name|Unique.peptides.{}=count|Score=mass"
    "|Intensity=mean|Intensity.{}=VALUES|Intensity.{}___1=alike",
    "MaxQuant TMT": "Protein IDs=name|Reporter intensity corrected {n}=VALUES"
    "|Reporter intensity {n}=alike|Reporter intensity count {n}=count",
    "FragPipe": "Protein=name|Protein Length=length|Protein Probability=small"
    "|Combined Spectral Count=count|{} Spectral Count=count|{} Intensity=alike"
    "|{} MaxLFQ Intensity=VALUES|{} MaxLFQ Unique Intensity=alike",
    "FragPipe TMT": "Index=name|NumberPSM=count|MaxPepProb=small|ReferenceIntensity=mean|{}=VALUES",
    "Spectronaut": "PG.ProteinGroups=name|PG.MolecularWeight=length|PG.Qvalue=small"
    "|[{n}] {}.raw.PG.NrOfStrippedSequencesIdentified=count|[{n}] {}.raw.PG.Quantity=VALUES",
    "Proteome Discoverer": "Checked=text|Protein FDR Confidence: Combined=text|Master=text"
    "|Contaminant=text|Accession=name|Coverage [%]=count|# PSMs=count|# AAs=length|calc. pI=small"
    "|Abundance Ratio: (KO) / (WT)=small|Abundances (Grouped): KO=alike"
    "|Abundances (Grouped): WT=alike"
    "|Abundances (Normalized): F{n}: Sample=VALUES|Abundance: F{n}: Sample=alike"
    "|Found in Sample: F{n}=text",
    "DIA-NN": "Protein.Group=name|Genes=text|N.Sequences=count|N.Proteotypic.Sequences=count"
    "|D:\\runs\\{}.raw=VALUES",
    "featureCounts": "Geneid=name|Chr=list|Start=list|End=length|Strand=text|Length=length"
    "|bam/{}.bam=VALUES",
    "counts beside FPKM": "gene_id=name|{}_count=count|{}_fpkm=VALUES|gene_start=length",
    "DESeq2": "gene=name|baseMean=mean|log2FoldChange=small|lfcSE=small"
    "|stat=small|padj=small|{}=VALUES",
    "XCMS": "=name|mzmed=mass|mzmin=mass|rtmed=mass|rtmax=mass|npeaks=count|KO=count|WT=count"
    "|ms_level=count|{}=VALUES",
    "MZmine": "row ID=name|row m/z=mass|row retention time=small|{}.mzML Peak height=alike"
    "|{}.mzML Peak area=VALUES|=empty",
    "Compound Discoverer": "Name=name|Calc. MW=mass|RT [min]=small|Area (Max.)=mean"
    "|Area: {}.raw (F{n})=VALUES|Peak Rating: {}.raw (F{n})=small",
    "GenomeStudio": "PROBE_ID=name|{}.AVG_Signal=VALUES|{}.Detection Pval=small",
    "unknown titles": "gene=name|tiefe=length|Masse=mass|{}=VALUES|h2=small|flag=empty",
}


@pytest.mark.parametrize("labels", [GROUPS, None], ids=["labels", "no labels"])
@pytest.mark.parametrize("name", EXPORTS)
def test_an_export_gives_its_samples_and_names_the_rest(read, name, labels):
    rows = export(EXPORTS[name])
    data = read(text(rows, "\t"), labels)
    np.testing.assert_array_equal(data.values, LEVELS.T)
    assert data.features == GENES
    left_out = {title for each in data.record.left_out for title in each.names}
    assert len(left_out | {rows[0][0], ""}) >= len(rows[0]) - 6
    assert not read.noted("may be an annotation")


@pytest.mark.parametrize("name", ["MaxQuant", "Spectronaut", "featureCounts", "MZmine", "XCMS"])
def test_the_samples_file_finds_its_samples_in_an_export(read, name):
    facts = [["run", "dose"], *zip(RUNS[::-1], range(6), strict=True)]
    data = read(export(EXPORTS[name]), GROUPS, facts)
    np.testing.assert_array_equal(data.values, LEVELS.T)
    assert data.sample_table.frame()["dose"].tolist() == [5, 4, 3, 2, 1, 0]


def test_the_user_can_choose_another_quantity(read):
    rows = export("Protein IDs=name|LFQ intensity {}=alike|iBAQ {}=VALUES")
    np.testing.assert_array_equal(read(rows, GROUPS, keep=["iBAQ *"]).values, LEVELS.T)
    facts = [["run", "dose"], *([f"iBAQ {run}", 1] for run in RUNS)]
    np.testing.assert_array_equal(read(rows, GROUPS, facts).values, LEVELS.T)


TISSUES = ["liver", "heart", "lung", "skin", "bone", "gut"]


@pytest.mark.parametrize(
    ("column", "samples"),
    [
        ("tiefe=alike", RUNS),
        ("WT_0=length", RUNS),
        ("WT_0=mass", RUNS),
        ("tiefe=length", TISSUES),
        ("tiefe=small", TISSUES),
        ("tiefe=mass", TISSUES),
    ],
)
def test_a_column_that_stands_apart_in_one_way_is_named_with_its_flag(read, column, samples):
    rows, title = export(f"gene=name|{column}|{{}}=VALUES", samples), column.split("=")[0]
    assert read(rows, GROUPS).values.shape == (7, 60)
    assert read.noted(f"pass --ignore {title}.")
    np.testing.assert_array_equal(read(rows, GROUPS, ignore=[title]).values, LEVELS.T)
    assert not read.noted("annotation")


ORDINARY = [
    RUNS,
    TISSUES,
    ["01005", "01010", "03002", "04006", "04007", "LAL4"],
    ["control", "t1", "t2", "t3", "t4", "t5"],
    ["GC_1", "GC_2", "RT_1", "RT_2", "end_1", "end_2"],
    ["MW", "RT", "JS", "PI", "AB", "KL"],
    ["Sample A", "Sample B", "Sample C", "Sample D", "Sample E", "Sample F"],
    ["P1_pre", "P1_post", "P2_pre", "P2_post", "P3_pre", "P3_post"],
]


@pytest.mark.parametrize("samples", ORDINARY, ids=lambda names: names[0])
def test_ordinary_tables_raise_no_alarm(read, samples):
    rng = np.random.default_rng(0)
    counts = rng.poisson(LEVELS / 50 * [1, 1, 8, 1, 0.3, 1])
    for values in LEVELS, np.log2(LEVELS).round(1), counts, rng.normal(size=(60, 6)):
        rows = with_column([samples, *values.tolist()], "gene", GENES)
        for table in rows, transposed(changed(rows, 0, 0, "sample")):
            np.testing.assert_array_equal(read(table, GROUPS).values, values.T)
            assert not [note for note in read.notes if "features are in rows" not in note]


def test_a_short_column_that_is_far_from_the_others_is_named(read):
    values = np.random.default_rng(0).normal(1000, 50, (5, 6)).round(2)
    rows = with_column([TISSUES, *values.tolist()], "tiefe", [181.1, 305.2, 522.3, 460.6, 99.9])
    read(with_column(rows, "gene", GENES[:5]), None)
    assert read.noted("pass --ignore tiefe.")


def test_an_export_that_was_transposed(read):
    rows = transposed(export("sample=name|m/z=mass|rt=small|{}=VALUES"))
    np.testing.assert_array_equal(read(rows, GROUPS).values, LEVELS.T)
    assert read.noted("2 rows of facts about the features: 'm/z', 'rt'")


def test_facts_about_samples_among_the_features_are_named(read):
    rows = transposed(export("sample=name|{}=VALUES"))
    read(with_column(rows, "weight", range(30, 36), at=1), None)
    assert read.noted("pass --ignore weight.")
    read(rows, None)
    assert not read.notes


def test_features_that_sound_like_annotations_stay_features(read):
    titles = ["PG 34:1", "MZ", "length", "mean area", "Total Intensity", "score"]
    data = read(with_column([titles, *LEVELS.tolist()], "", GENES), None)
    assert (data.features, read.notes) == (titles, [])


def test_features_named_by_a_database_are_taken_to_be_in_rows(read):
    rows = with_column([RUNS, *LEVELS.tolist()], "", [f"ENSG{j:011}" for j in range(60)])
    np.testing.assert_array_equal(read(rows, None).values, LEVELS.T)
    assert read.noted("--features-in columns")


BY_FEATURE = transposed(NAMED)[1:]
TISSUE = ["leaf", "root"] * 6
GEO = [
    ["!Series_title", "Made up"],
    ["!Sample_channel_count", *[1] * 12],
    ["!Sample_characteristics_ch1", *(f"tissue: {tissue}" for tissue in TISSUE)],
    ["!series_matrix_table_begin"],
    ["ID_REF", *SAMPLES],
    *BY_FEATURE,
    ["!series_matrix_table_end"],
]
GCT = [
    ["#1.3"],
    [7, 12, 1, 2],
    ["id", "s0", *SAMPLES],
    ["tissue", "na", *TISSUE],
    ["dose", "na", *range(12)],
    *([name, x, *values] for x, (name, *values) in zip(X[0], BY_FEATURE, strict=True)),
]
MS_DIAL = [
    ["", "", "", "tissue", *TISSUE, "NA", "NA"],
    ["", "", "", "Batch ID", *[1] * 12, "Average", "Stdev"],
    ["Alignment ID", "Metabolite name", "Fill %", "MS/MS spectrum", *SAMPLES, "leaf", "leaf"],
    *([j, name, 1, "", *values, 0.1, 0.2] for j, (name, *values) in enumerate(BY_FEATURE)),
]
PREAMBLES = {
    "GEO": '!Series_summary\t"Of "quoted" words"\n' + text(GEO, "\t"),
    "GCT": text(GCT, "\t"),
    "MS-DIAL": text(MS_DIAL, "\t"),
    "MetaboAnalyst": [["id", *SAMPLES], ["tissue", *TISSUE], *BY_FEATURE],
}


@pytest.mark.parametrize("name", PREAMBLES)
def test_the_lines_around_a_table_describe_its_samples(read, name):
    data = read(PREAMBLES[name])
    assert_clean(data)
    assert data.samples == SAMPLES
    assert data.sample_table.groups("tissue").tolist() == TISSUE
    np.testing.assert_array_equal(read(PREAMBLES[name], where=["tissue=root"]).values, X[1::2])


def test_gct_of_version_1_2_and_one_cut_short(read):
    old = [["#1.2"], [7, 12], GCT[2], *GCT[5:]]
    np.testing.assert_array_equal(read(text(old, "\t"), None).values, X)
    with pytest.raises(ValueError, match="promises 7 features and 12 samples, but it has 6"):
        read(text(GCT[:-1], "\t"))


def test_a_series_matrix_without_values(read):
    with pytest.raises(ValueError, match="supplementary files"):
        read(text(GEO[:5] + GEO[-1:], "\t"))


def test_progenesis(read):
    blocks = ["", "", "Normalised abundance", *[""] * 11, "Raw abundance", *[""] * 11]
    rows = [blocks, ["", "", *TISSUE, *TISSUE], ["Compound", "m/z", *SAMPLES, *SAMPLES]]
    assert_clean(read(rows + [[name, 99.5, *x, *x[::-1]] for name, *x in BY_FEATURE]))


def test_somascan(read):
    titles, sequences = ["PlateId", "SampleId", "SampleType", "NormScale_20"], range(10000, 10007)
    rows = [[7, name, "Sample", 1.01, *values] for name, *values in NAMED[1:]]
    rows.insert(3, [7, "b1", "Buffer", 9.5, *range(7)])
    adat = [["^HEADER"], ["!Version", "1.2"], ["^ROW_DATA"], ["!Name", *titles], ["^TABLE_BEGIN"]]
    adat += [
        [""] * 4 + ["SeqId", *(f"{s}-28" for s in sequences)],
        [""] * 4 + ["Dilution", *[20] * 7],
    ]
    adat += [titles + [""] * 8, *([*row[:4], "", *row[4:]] for row in rows)]
    names = [f"seq.{s}.28" for s in sequences]
    data = read(text(adat, "\t"), None)
    np.testing.assert_array_equal(data.values, X)
    assert (data.features, data.samples) == (names, SAMPLES)
    data = read([titles + names, *rows], None)
    np.testing.assert_array_equal(data.values, X)


@pytest.mark.parametrize(
    "beside",
    ["{}.Detection Pval", "Detection.Pval.{n}", "{}_sd", "log2FoldChange", "padj_T1_vs_T0"],
)
def test_statistics_with_digits_in_their_titles_are_no_samples(read, beside):
    data = read(export(f"gene=name|{{}}=VALUES|{beside}=alike"), GROUPS)
    np.testing.assert_array_equal(data.values, LEVELS.T)


@pytest.mark.parametrize("labels", [GROUPS, None], ids=["labels", "no labels"])
def test_reads_of_no_gene_are_no_features(read, labels):
    header, *rows = export("=name|{}=VALUES")
    data = read([header, ["N_unmapped", *range(6)], *rows, ["__no_feature", *range(6)]], labels)
    np.testing.assert_array_equal(data.values, LEVELS.T)
    assert read.noted("'N_unmapped', '__no_feature'")


def test_a_sample_can_be_ignored_by_the_name_that_the_results_give_it(read):
    data = read(export(EXPORTS["MaxQuant"]), GROUPS, ignore=["WT_1"])
    np.testing.assert_array_equal(data.values, LEVELS.T[1:])
    unnamed = [row[1:] for row in NAMED]
    data = read(unnamed, ignore=["2"])
    np.testing.assert_array_equal(data.values, np.delete(X, 1, axis=0))
    assert data.samples[:2] == ["1", "3"]
    with pytest.raises(ValueError, match="not in the table: '13'"):
        read(unnamed, ignore=["13"])
    with pytest.raises(ValueError, match="a sample or a feature"):
        read(X.tolist(), None, header_row=0, ignore=["2"])


@pytest.mark.parametrize(
    "samples",
    [
        ["high_weight", "low_weight", "chow", "fasted", "fed", "refed"],
        ["2h", "4h", "8h", "12h", "start", "end"],
        ["Level 1", "Level 2", "Level 3", "Level 4", "Ctrl 1", "Ctrl 2"],
        ["Area 1", "Area 2", "Area 3", "Area 4", "V1", "MT"],
    ],
)
def test_samples_whose_names_resemble_an_export_s_titles_are_kept(read, samples):
    data = read(export("gene=name|Length=length|{}=VALUES", samples), GROUPS)
    np.testing.assert_array_equal(data.values, LEVELS.T)
