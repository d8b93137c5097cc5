package keys

import (
	"regexp"
	"slices"
	"strings"
	"unicode"
)

// TestNameOptions configure [ForTestName] and [NormalizeTestName].
type TestNameOptions struct {
	// DropDigits treats digits as separators.
	DropDigits bool
}

// ForTestName returns one key for test names that say the same in different frameworks' styles.
func ForTestName(name string, opts TestNameOptions) (string, error) {
	text, err := NormalizeTestName(name, opts)
	if err != nil {
		return "", err
	}
	return digest([]byte(text)), nil
}

// NormalizeTestName reduces a test's name to its words, operators and brackets. This is the text that [ForTestName] hashes.
func NormalizeTestName(name string, opts TestNameOptions) (string, error) {
	if err := checkText(name); err != nil {
		return "", invalid(err)
	}
	// It is padded, because each rule looks at up to two characters on either side.
	text := []rune("  " + testCall.ReplaceAllString(spellings.Replace(nfc(name)), "$1$2$3") + "  ")
	isPlain := true
	for i, r := range text {
		isPlain = isPlain && (!isSymbol(r) || isProse(text, i))
	}
	for i, r := range text {
		if isSeparator(r) || (isPlain && isSymbol(r)) || (opts.DropDigits && unicode.IsDigit(r)) {
			text[i] = ' '
		}
	}
	var spaced strings.Builder
	for i, r := range text {
		if r != ' ' && startsWord(text, i) {
			spaced.WriteByte(' ')
		}
		spaced.WriteRune(r)
	}

	words := strings.FieldsFunc(nfc(lower(spaced.String())), isSpace)
	for len(words) > 0 && slices.Contains(prefixes, words[0]) {
		words = words[1:]
	}
	if words = slices.DeleteFunc(words, func(word string) bool { return word == "to" }); len(words) == 0 {
		return name, nil
	}
	return strings.Join(words, " "), nil
}

const quotedName = "[\"'`](.*)[\"'`]"

var (
	prefixes  = []string{"test", "it", "describe", "should"}
	spellings = strings.NewReplacer("−", "-", "–", "-", "’", "'", "≤", "<=", "≥", ">=", "≠", "!=")
	testCall  = regexp.MustCompile(`(?s)^(?:(?:test|it|describe)(?:\( *` + quotedName + ` *\)| +` + quotedName + `)|([\pL\pN_]*[\pL\pN])\(\))$`)
)

func isSeparator(r rune) bool { return isSpace(r) || r == '_' }
func isLetter(r rune) bool    { return unicode.In(r, unicode.L, unicode.M) }
func isInWord(r rune) bool    { return isLetter(r) || unicode.IsNumber(r) }
func isSymbol(r rune) bool    { return !isInWord(r) && !isSeparator(r) }

// isProse reports whether the symbol at i is the punctuation of an ordinary sentence.
func isProse(text []rune, i int) bool {
	before, after := text[i-1], text[i+1]
	switch text[i] {
	case '-':
		return isInWord(before) && isInWord(after) &&
			((isLetter(text[i-2]) && isLetter(before)) || (isLetter(after) && isLetter(text[i+2])))
	case '\'':
		return (isLetter(before) && isLetter(after)) || before == 's'
	case ',', '.', ':', ';':
		return isInWord(before) && isSeparator(after)
	}
	return strings.ContainsRune("\u3001\u3002\uff0c\uff1a\uff1b", text[i])
}

func startsWord(text []rune, i int) bool {
	switch {
	case isSymbol(text[i]):
		return !isSymbol(text[i-1])
	case isSymbol(text[i-1]):
		isSign := strings.ContainsRune("-+±", text[i-1]) && text[i-2] == ' '
		return !isSign
	}
	return isUpper(text[i]) && (!isUpper(text[i-1]) || isLower(text[i+1]))
}
