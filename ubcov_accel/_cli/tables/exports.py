"""The titles that common programs give to their columns."""

import re
from collections.abc import Iterator, Sequence

# The quantities that an export gives for each sample, the most processed first. The group is the
# sample's name. A space stands for any punctuation, because R rewrites it.
_NAMED_QUANTITIES = (
    r"Reporter intensity corrected (\d+ (?!\d+$).+)",  # MaxQuant
    r"Reporter intensity corrected (\d+)",
    r"LFQ intensity (.+)",
    r"Ratio H L normalized (.+)",
    r"(.+) MaxLFQ Intensity",  # FragPipe
    r"(?:X?\W\d+ )?(.+) (?:PG|PEP|EG|FG) (?:Total)?Quantity(?: Settings\W)?",  # Spectronaut
    r"(?:X?\W\d+ )?(.+) (?:PG|PEP|EG|FG) MS2Quantity",
    r"Abundances? Normalized (.+)",  # Proteome Discoverer
    r"Abundance(?::\s*|\.\.|[\W_](?=F\d))(.+)",
    r"Abundances Scaled (.+)",
    r"Abundances Grouped (?!CV|Count|Standard)(.+)",
    r"Normali[sz]ed abundance (.+)",  # Progenesis
    r"Norm Area (.+?)(?: F\d+\W)?",  # Compound Discoverer
    r"Area (.+? raw) F\d+\W",
    r"(.+ (?:mzX?ML|raw|cdf|d)) (?:filtered )?Peak area",  # MZmine
    r"datafile (.+) area",
    r"(.+) AVG (?:Signal|Beta)",  # GenomeStudio
)
# These could also be the titles of features, so they do not tell which way a table lies.
_UNITS = ["Intensity", "iBAQ", "Peak area", "Peak height", "Area", "Spectral count"]
_UNITS += ["TPM", "FPKM", "RPKM", "CPM", "Abundance", "Expression", "Level", "(?:read)?counts?"]
_PLAIN_QUANTITIES = tuple(form for unit in _UNITS for form in (f"{unit} (.+)", f"(.+) {unit}"))
_UNIT = re.compile("|".join(_UNITS), re.I)
_PART_OF_A_SAMPLE = re.compile(r".*(___\d|[\W_](unique|total|razor|maxlfq))", re.I)


def _word_set(text: str) -> set[str]:
    return set(text.split())


# A title with one of these words, and with no number, names an annotation.
_SURE = _word_set(
    """length lengths peptide peptides npeptides sequences psm psms coverage retention weight kda
    daltons npeaks mzmed mzmin mzmax rtmed rtmin rtmax mz pvalue pval padj qvalue qval fdr logfc
    log2fc probability score scores chromosome basemean aveexpr ppm isotopes adduct entrez anova
    proteins precursors spectra percent pct stdev similarity snr mapinfo pubchem"""
)
# So does a title with one of these words, if all its other words are here or in _QUALIFIERS.
_CORE = _SURE | _word_set(
    """len chr chrom start end stop strand position pos width size gc mw mol mass rt ri ccs z pi aas
    charge pep value p q fold fc ratio count counts intensity area height abundance ibaq mean
    average avg median sd std cv rsd total sum variance var min max rank lod loq exons module
    cluster community kme sign id ids taxid index time mobility hits missing"""
)
_QUALIFIERS = _word_set(
    """n no nr num number of row gene genes protein transcript tx exon feature sequence seq calc exp
    adj adjusted log log2 log10 ms ms1 ms2 m unique razor combined spectral peak apex effective eff
    content change bp kb da s sec minutes pg eg fg x reference qc in per all top"""
)
# A title that contains one of these is never a sample, as in "S1.Detection Pval" or "padj_T1".
_STATISTIC = re.compile(
    r"\b([pq] ?val(ues?)?|padj|log(2|10)? ?(fc|fold ?change)|lfc ?se|std ?(err|dev)|n ?beads)\b"
)
_OF_A_SAMPLE = re.compile(r"(.+?)[\W_]+(sd|se|sem|cv|(abs.)?call|flags?|detection)", re.I)
# These alone could be a person's initials, or a sample taken at the start or the end.
_DOUBTFUL = re.compile(r"[A-Z]{1,2}([\W_][A-Z])?|(?i:[a-z]|start|end|stop|pos|max|min|len)")
_OF_AN_EXPORT = re.compile(
    r"(row |average )?m z|mz(med|min|max)|npeaks|n (proteotypic )?sequences|(number of )?psms"
    r"|(majority )?protein (ids|groups?)|pg (protein|genes|qvalue).*"
    r"|mol weight k da|(number )?unique peptides"
    r"|id ref|reference intensity|geneid|(transcript|eff|effective|gene) length|mw k da"
    r"|alignment id|average mz|seq id|clade name|otu id|biochemical"
)
_ABOUT_SAMPLES = re.compile(
    r"age|sex|gender|batch|plate|well|label|class|group|condition|treatment|diagnosis|status|site"
    r"|cohort|visit|time ?point|replicate|(injection|run) order|education|outcome|target"
)
# HTSeq and STAR count the reads that belong to no gene in rows like the genes'.
UNCOUNTED = re.compile(
    r"X?__(no_feature|ambiguous|too_low_aQual|not_aligned|alignment_not_unique)"
    r"|N_(unmapped|multimapping|noFeature|ambiguous)"
)
SOMAMER = re.compile(r"seq\.\d+\.\d+")


def _words(title: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title).lower())


def is_annotation(title: str) -> bool:
    """Whether a title is that of a fact about features, such as their length or mass."""
    if title.startswith(("Average of class ", "Stdev of class ")):
        return True
    title = title.replace("%", " percent")
    # A capital may begin a word, as in NumberPSM, or not, as in kDa.
    for in_order in _words(title), _words(title.lower()):
        if _STATISTIC.search(" ".join(in_order)):
            return True
        words = set(in_order)
        unknown = words - _CORE - _QUALIFIERS
        if (words & _SURE and all(map(str.isalpha, unknown))) or (words & _CORE and not unknown):
            return True
    return False


def companions(titles: Sequence[str]) -> set[int]:
    """The titles of the errors or flags of other columns, as S1_sd is beside S1."""
    known, matches = set(titles), map(_OF_A_SAMPLE.fullmatch, titles)
    found = {j for j, match in enumerate(matches) if match and match[1] in known}
    return found if len(found) > 2 else set()


def could_be_a_sample(title: str) -> bool:
    """Whether an annotation's title is so short that a sample could have it too."""
    return bool(_DOUBTFUL.fullmatch(title))


def could_be_a_condition(title: str) -> bool:
    """Whether an annotation's title could also name a sample, as "end" or "low weight" could."""
    words = set(_words(title))
    if could_be_a_sample(title):
        return not words & {"min", "max"}
    return bool(words - _CORE - _QUALIFIERS) and words & _CORE in ({"weight"}, {"score"})


def names_a_quantity(title: str) -> bool:
    """Whether any word of a title is that of a quantity or of an annotation."""
    return bool(_CORE.intersection(_words(title)) or _UNIT.search(title)) or is_annotation(title)


def describes_samples(title: str) -> bool:
    """Whether a title is that of a fact about samples, such as their age or batch."""
    return bool(_ABOUT_SAMPLES.fullmatch(" ".join(_words(title))))


def is_export(titles: Sequence[str]) -> bool:
    """Whether these are the titles of a program that puts the features in rows."""
    ends = [*titles[:100], *titles[-100:]]
    if "mz" in ends or any(_OF_AN_EXPORT.fullmatch(" ".join(_words(title))) for title in ends):
        return True
    return any(named for _, named in quantities(ends))


def quantities(titles: Sequence[str]) -> Iterator[tuple[dict[int, str], bool]]:
    """For each quantity in several titles: its samples by column, and whether it is a vendor's."""
    for form in _NAMED_QUANTITIES + _PLAIN_QUANTITIES:
        pattern, named = re.compile(form.replace(" ", r"[\W_]+"), re.I), form in _NAMED_QUANTITIES
        found = {
            j: match[1] for j, title in enumerate(titles) if (match := pattern.fullmatch(title))
        }
        samples = {j: name for j, name in found.items() if _is_sample(name)}
        if len(set(samples.values())) >= (2 if named else 3):
            yield samples, named


def _is_sample(name: str) -> bool:
    """Whether a name is not that of a total, as in "Combined Spectral Count"."""
    words = _words(name)
    is_total = all(len(word) > 2 and (word in _CORE or word in _QUALIFIERS) for word in words)
    return not (is_total or _PART_OF_A_SAMPLE.fullmatch(name))
