"""Tells Korean in CP949 from text in other code pages, which is often valid CP949 too.

Chinese or Japanese then decodes to syllables at random, most of them rare, with Hanja in the middle of its words.
"""

import re

_COMMON_SYLLABLES = frozenset(
    "가각간갈감갑값갓갔강갖같개객거걱건걸검겁것게겠겨격견결겸겹경곁계고곡곤곧골곰곱곳공과곽관광괜괴교구국군굴궁권귀규균귤그극근"
    "글금급긍기긴길김깃깊까깍깐깔깨꺼께껴꼬꼭꽃꾸꿀꿈끄끈끊끌끓끔끝끼나낙난날남납났낭낮내냄냈냉냐너넌널넓넘넣네넷녀녁년념녕노녹"
    "논놀농높놓뇌누눈눌뉴느는늘능늦늬니닉닌닐님닝다닥단닫달닭담답닷당대댁댓더덕던덜덤덮데덴델도독돈돌돕동돼됐되된될됨됩두둑둔둘둥"
    "뒤듀드득든듣들듬듭듯등디딘딜딩따딱딸땅때떠떡떤떨떻또뚜뛰뜨뜻띠라락란람랍랑래랙랜램랩랫략량러럭런럴럼럽렇레렉렌렘렛려력련렬렴렵"
    "렸령례로록론롤롬롭롯롱뢰료룡루룩룸룹류륙륜률륭르른를름릉리릭린릴림립릿링마막만많말맑맘맛망맞맡매맥맨맵맹머먹먼멀멈멋메멘멜멤며"
    "면멸명몇모목몬몰몸못몽묘무묵묶문물뭐뮤므미믹민믿밀밍및밑바박밖반받발밝밤밥방밭배백밴버번벌범법벗베벤벨벽변별병보복볶본볼봄봇봉"
    "봐봤부북분불붕붙뷰브블비빅빈빌빙빛빠빨빵빼뿌뿐쁘쁜사삭산살삶삼삽상새색샌샘생샤샵서석선설섬섭성세섹센셀셈셋셔션셜셨셰소속손솔솜"
    "송쇄쇠쇼수숙순술숨숫숲쉬쉽슈스슨슬슴습승시식신실싫심십싱싶싸쌀쌈쌍써썼쓰쓴쓸씨씩씬아악안앉않알암압았앙앞애액앤앨앱야약얀양얘어"
    "억언얻얼엄업없엇었엉에엑엔엘엠여역연열염엽였영옆예옛오옥온올옮옵옷옹와완왔왕왜외왼요욕용우욱운울움웃웅워원월웠웨웹위윈윗유육윤"
    "율융으은을음읍응의이익인일읽잃임입잇있잉잊잎자작잔잖잘잠잡장재잭쟁저적전절젊점접정제젝젠젤져졌조족존졸좀종좋좌죄죠주죽준줄줌중줘"
    "쥐즈즉즌즐즘증지직진질짐집짓징짜짝짧짬째쪽찌찍찜차착찬찰참창찾채책챔처척천철첨첩첫청체쳐쳤초촉촌총촬최추축춘출춤충춰취츠측층치칙"
    "친칠침칩칭카칸칼캄캐캔캠커컨컬컴컵컷케켓켜코콘콜콤콩쾌쿄쿠쿨퀴큐크큰클큼키킨킬킹타탁탄탈탐탑탕태택탭터턴털테텍텐텔템토톡톤톨톱통"
    "퇴투툰툴튀튜트특튼틀티틱틴틸팀팅파판팔팝팥패팩팬퍼펀페펜펴편평폐포폭폰폴폼표푸푼풀품풍퓨프픈플피픽핀필핑하학한할함합항해핵했행향"
    "허헌험헤헬혀혁현혈혐협형혜호혹혼홀홈홍화확환활황회획횟횡효후훈훨휘휴흐흑흔흘흡흥희흰히힌힐힘"
)
_HANGUL = re.compile("[가-힣]")
_HANJA = re.compile("[\u4e00-\u9fff\uf900-\ufaff]")
_HANJA_AFTER_HANGUL = re.compile(_HANGUL.pattern + _HANJA.pattern)


def is_korean(data: bytes) -> bool:
    try:
        text = data.decode("cp949")
    except UnicodeDecodeError:
        return False
    syllables, hanja = _HANGUL.findall(text), _HANJA.findall(text)
    common = sum(syllable in _COMMON_SYLLABLES for syllable in syllables)
    other_letters = sum(letter.isalpha() and not letter.isascii() for letter in text) - len(syllables) - len(hanja)
    oddities = len(syllables) - common + other_letters + len(_HANJA_AFTER_HANGUL.findall(text))
    return common > 0 and common >= 3 * oddities and 4 * common >= len(hanja)
